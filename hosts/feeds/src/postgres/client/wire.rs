//! A socket, with or without TLS, cut into the protocol's messages.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::time::Instant;

use bytes::{Buf, BytesMut};
use mio::net::TcpStream;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConnection, StreamOwned};

use super::tls;
use crate::fault::{Fault, Result};
use crate::reactor::Reactor;

/// A longer message is cut short as it arrives, so that one huge row cannot exhaust memory.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
/// What is kept of such a message: enough to tell its kind and table.
const KEPT_BYTES: usize = 64;
const READ_BYTES: usize = 64 << 10;

pub(crate) struct Frame {
    pub tag: u8,
    pub body: BytesMut,
    /// False if `body` is only the start of a message that was too long.
    pub whole: bool,
}

trait Socket: Read + Write {}
impl<T: Read + Write> Socket for T {}

pub(super) struct Wire<'r> {
    reactor: &'r Reactor,
    socket: Box<dyn Socket>,
    /// The server's certificate, under TLS.
    pub certificate: Option<CertificateDer<'static>>,
    pub outgoing: BytesMut,
    incoming: BytesMut,
    chunk: Box<[u8]>,
    /// What is still to come of a message that was cut short.
    unwanted_bytes: usize,
}

impl<'r> Wire<'r> {
    fn new(reactor: &'r Reactor, socket: Box<dyn Socket>) -> Self {
        Self {
            reactor,
            socket,
            certificate: None,
            outgoing: BytesMut::new(),
            incoming: BytesMut::new(),
            chunk: vec![0; READ_BYTES].into(),
            unwanted_bytes: 0,
        }
    }

    pub fn tcp(reactor: &'r Reactor, address: SocketAddr, deadline: Instant) -> Result<Self> {
        let mut socket = TcpStream::connect(address)?;
        reactor.register(&mut socket)?;
        retry(reactor, deadline, || match (socket.take_error()?, socket.peer_addr()) {
            (Some(error), _) => Err(error),
            (None, Ok(_)) => Ok(()),
            (None, Err(_)) => Err(io::ErrorKind::WouldBlock.into()),
        })?;
        socket.set_nodelay(true)?;
        Ok(Self::new(reactor, Box::new(socket)))
    }

    #[cfg(unix)]
    pub fn unix(reactor: &'r Reactor, path: &std::path::Path) -> Result<Self> {
        let mut socket = mio::net::UnixStream::connect(path)?;
        reactor.register(&mut socket)?;
        Ok(Self::new(reactor, Box::new(socket)))
    }

    #[cfg(not(unix))]
    pub fn unix(_: &'r Reactor, _: &std::path::Path) -> Result<Self> {
        Err(Fault::lasting("this system has no Unix sockets"))
    }

    /// Asks for TLS and says whether the server agrees.
    pub fn request_tls(&mut self, deadline: Instant) -> Result<bool> {
        postgres_protocol::message::frontend::ssl_request(&mut self.outgoing);
        self.flush(deadline)?;
        // One byte only: anything read past it would be plain text taken for encrypted.
        let mut answer = [0];
        match (retry(self.reactor, deadline, || self.socket.read(&mut answer))?, &answer) {
            (0, _) => Err(closed()),
            (_, b"S") => Ok(true),
            (_, b"N") => Ok(false),
            _ => Err(Fault::passing("the server did not answer as Postgres does")),
        }
    }

    pub fn encrypt(mut self, mut client: ClientConnection, deadline: Instant) -> Result<Self> {
        while client.is_handshaking() {
            retry(self.reactor, deadline, || client.complete_io(&mut self.socket))?;
        }
        let certificate = client.peer_certificates().and_then(<[_]>::first).cloned();
        Ok(Self { certificate, socket: Box::new(StreamOwned::new(client, self.socket)), ..self })
    }

    pub fn flush(&mut self, deadline: Instant) -> Result<()> {
        while !self.outgoing.is_empty() {
            match retry(self.reactor, deadline, || self.socket.write(&self.outgoing))? {
                0 => return Err(closed()),
                written => self.outgoing.advance(written),
            }
        }
        retry(self.reactor, deadline, || self.socket.flush())
    }

    pub fn receive(&mut self, deadline: Instant) -> Result<Frame> {
        loop {
            match self.try_receive()? {
                Some(frame) => return Ok(frame),
                None => wait(self.reactor, deadline)?,
            }
        }
    }

    /// The next message, or `None` once the socket would block.
    pub fn try_receive(&mut self) -> Result<Option<Frame>> {
        loop {
            if let Some(frame) = self.split_frame()? {
                return Ok(Some(frame));
            }
            match self.socket.read(&mut self.chunk) {
                Ok(0) => return Err(closed()),
                Ok(count) => self.incoming.extend_from_slice(&self.chunk[..count]),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(describe(error)),
            }
        }
    }

    fn split_frame(&mut self) -> Result<Option<Frame>> {
        let dropped = self.unwanted_bytes.min(self.incoming.len());
        self.incoming.advance(dropped);
        self.unwanted_bytes -= dropped;

        let Some(&[tag, a, b, c, d]) = self.incoming.first_chunk() else { return Ok(None) };
        let length =
            (u32::from_be_bytes([a, b, c, d]) as usize).checked_sub(4).ok_or_else(malformed)?;
        let kept = if length > MAX_MESSAGE_BYTES { KEPT_BYTES } else { length };
        if self.incoming.len() < 5 + kept {
            return Ok(None);
        }
        self.incoming.advance(5);
        self.unwanted_bytes = length - kept;
        let body = self.incoming.split_to(kept);
        if kept > 16 * READ_BYTES {
            // Otherwise the buffer would keep the size of its largest message for good.
            self.incoming = BytesMut::from(&self.incoming[..]);
        }
        Ok(Some(Frame { tag, body, whole: kept == length }))
    }
}

fn wait(reactor: &Reactor, deadline: Instant) -> Result<()> {
    if Instant::now() >= deadline {
        return Err(Fault::passing("the server did not answer in time"));
    }
    reactor.wait(deadline)
}

fn retry<T>(
    reactor: &Reactor,
    deadline: Instant,
    mut attempt: impl FnMut() -> io::Result<T>,
) -> Result<T> {
    loop {
        match attempt() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => wait(reactor, deadline)?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome.map_err(describe),
        }
    }
}

fn describe(error: io::Error) -> Fault {
    match error.downcast::<rustls::Error>() {
        Ok(error) => tls::refused(error),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => closed(),
        Err(error) => error.into(),
    }
}

fn closed() -> Fault {
    Fault::passing("the server closed the connection")
}

fn malformed() -> Fault {
    Fault::passing("the server sent a malformed message")
}

/// Takes the fields of a message in order, and fails instead of reading past its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(malformed)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N)?.try_into().map_err(|_| malformed())
    }

    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// A string that ends in NUL, without it.
    pub fn string(&mut self) -> Result<&'a [u8]> {
        let length = self.0.iter().position(|byte| *byte == 0).ok_or_else(malformed)?;
        Ok(&self.bytes(length + 1)?[..length])
    }
}
