//! The least that a replication reader can do: block on its socket, and note when commits arrive.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::mpsc::Sender;
use std::thread;
use std::time::Instant;

use bytes::BytesMut;
use postgres_protocol::message::frontend;

pub struct BareReader(TcpStream);

impl BareReader {
    /// Streams the publication `unstale` until dropped.
    pub fn start(port: u16, arrivals: Sender<Instant>) -> io::Result<Self> {
        let mut socket = TcpStream::connect(("127.0.0.1", port))?;
        let mut requests = BytesMut::new();
        let login =
            [("user", "postgres"), ("replication", "database"), ("wal_sender_timeout", "0")];
        frontend::startup_message(login, &mut requests)?;
        let (mut input, mut body) = (BufReader::new(socket.try_clone()?), Vec::new());
        for command in [
            "CREATE_REPLICATION_SLOT bare TEMPORARY LOGICAL pgoutput NOEXPORT_SNAPSHOT",
            "START_REPLICATION SLOT bare LOGICAL 0/0 (proto_version '1', publication_names 'unstale')",
        ] {
            socket.write_all(&requests.split())?;
            while receive(&mut input, &mut body)? != b'Z' {}
            frontend::query(command, &mut requests)?;
        }
        socket.write_all(&requests)?;
        while receive(&mut input, &mut body)? != b'W' {}
        thread::spawn(move || {
            while let Ok(tag) = receive(&mut input, &mut body) {
                if tag == b'd' && body[0] == b'w' && body[25] == b'C' {
                    let _ = arrivals.send(Instant::now());
                }
            }
        });
        Ok(Self(socket))
    }
}

impl Drop for BareReader {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

fn receive(input: &mut impl Read, body: &mut Vec<u8>) -> io::Result<u8> {
    let mut header = [0; 5];
    input.read_exact(&mut header)?;
    let [tag, length @ ..] = header;
    body.resize(u32::from_be_bytes(length) as usize - 4, 0);
    input.read_exact(body)?;
    if tag == b'E' { Err(io::Error::other(String::from_utf8_lossy(body))) } else { Ok(tag) }
}
