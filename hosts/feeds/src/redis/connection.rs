//! One connection to Redis, with or without TLS. Once it is open, nothing here blocks.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use mio::net::TcpStream;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::resp::{Reply, malformed, write_command};
use super::url::{Address, Tls};
use crate::fault::{Fault, Result};
use crate::reactor::Reactor;

/// How long the server may take over any answer.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);
const READ_BYTES: usize = 64 << 10;

trait Socket: Read + Write + Send {}
impl<T: Read + Write + Send> Socket for T {}

pub(super) struct Connection {
    socket: Box<dyn Socket>,
    outgoing: Vec<u8>,
    incoming: BytesMut,
    chunk: Box<[u8]>,
}

/// One whole reply.
pub(super) struct Frame(Bytes);

impl Frame {
    pub fn raw(&self) -> Result<Reply<'_>> {
        Reply::parse(&mut &self.0[..])?.ok_or_else(malformed)
    }

    pub fn reply(&self) -> Result<Reply<'_>> {
        self.raw()?.accepted()
    }
}

impl Connection {
    /// Connects, logs in and picks the database.
    pub fn open(reactor: &Reactor, address: &Address) -> Result<Self> {
        let mut socket = Err(Fault::passing("the host has no address"));
        for candidate in (&*address.host, address.port).to_socket_addrs()? {
            socket = socket.or_else(|_| dial(reactor, candidate));
        }
        let socket: Box<dyn Socket> = match &address.tls {
            Some(tls) => Box::new(StreamOwned::new(tls_client(tls, &address.host)?, socket?)),
            None => Box::new(socket?),
        };
        let chunk = vec![0; READ_BYTES].into();
        let mut connection =
            Self { socket, outgoing: Vec::new(), incoming: BytesMut::new(), chunk };
        if let Some(password) = &address.password {
            let command = match &address.user[..] {
                [] => &[b"AUTH", &password[..]][..],
                user => &[b"AUTH", user, password],
            };
            connection.call(reactor, command)?.reply()?;
        }
        if address.database != 0 {
            let database = address.database.to_string();
            connection.call(reactor, &[b"SELECT", database.as_bytes()])?.reply()?;
        }
        Ok(connection)
    }

    /// Sends a command and waits for its reply.
    pub fn call(&mut self, reactor: &Reactor, command: &[&[u8]]) -> Result<Frame> {
        let deadline = Instant::now() + PATIENCE;
        self.queue(command);
        loop {
            self.flush()?;
            if let Some(frame) = self.try_receive()? {
                return Ok(frame);
            }
            // That read may have ended a TLS handshake, after which the server says nothing.
            self.flush()?;
            wait(reactor, deadline)?;
        }
    }

    pub fn queue(&mut self, command: &[&[u8]]) {
        write_command(&mut self.outgoing, command);
    }

    /// How much of what was queued the socket has yet to take.
    pub fn unsent_bytes(&self) -> usize {
        self.outgoing.len()
    }

    /// Writes until the socket would block.
    pub fn flush(&mut self) -> Result<()> {
        while !self.outgoing.is_empty() {
            match attempt(|| self.socket.write(&self.outgoing))? {
                Some(0) | None => break,
                Some(written) => drop(self.outgoing.drain(..written)),
            }
        }
        attempt(|| self.socket.flush()).map(drop)
    }

    /// The next reply, or `None` once the socket would block.
    pub fn try_receive(&mut self) -> Result<Option<Frame>> {
        loop {
            let mut rest = &self.incoming[..];
            if Reply::parse(&mut rest)?.is_some() {
                let length = self.incoming.len() - rest.len();
                let frame = Frame(self.incoming.split_to(length).freeze());
                if length > 16 * READ_BYTES {
                    // Otherwise the buffer would keep the size of its largest reply for good.
                    self.incoming = BytesMut::from(&self.incoming[..]);
                }
                return Ok(Some(frame));
            }
            match attempt(|| self.socket.read(&mut self.chunk))? {
                None => return Ok(None),
                Some(0) => return Err(Fault::passing("the server closed the connection")),
                Some(count) => self.incoming.extend_from_slice(&self.chunk[..count]),
            }
        }
    }
}

fn dial(reactor: &Reactor, address: SocketAddr) -> Result<TcpStream> {
    let deadline = Instant::now() + PATIENCE;
    let mut socket = TcpStream::connect(address)?;
    reactor.register(&mut socket)?;
    while socket.peer_addr().is_err() {
        match socket.take_error()? {
            Some(error) => return Err(error.into()),
            None => wait(reactor, deadline)?,
        }
    }
    socket.set_nodelay(true)?;
    Ok(socket)
}

fn wait(reactor: &Reactor, deadline: Instant) -> Result<()> {
    match Instant::now() < deadline {
        true => reactor.wait(deadline),
        false => Err(Fault::passing("the server did not answer in time")),
    }
}

/// `None` if it would block.
fn attempt<T>(mut operation: impl FnMut() -> io::Result<T>) -> Result<Option<T>> {
    loop {
        return match operation() {
            Ok(outcome) => Ok(Some(outcome)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => Err(error.downcast().map_or_else(Fault::from, tls_failure)),
        };
    }
}

fn tls_failure(error: rustls::Error) -> Fault {
    let fault = Fault::lasting(format!("TLS failed: {error}"));
    match error {
        rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer) => fault
            .advise("Add ?ssl_ca_certs= with the PEM file of the server's authority to the URL"),
        _ => fault,
    }
}

/// Reads the files anew, so that renewed certificates are picked up.
fn tls_client(tls: &Tls, host: &str) -> Result<ClientConnection> {
    let unreadable =
        |path: &Path, error| Fault::lasting(format!("cannot read {}: {error}", path.display()));
    let chain = |path: &Path| {
        let found =
            CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        found.map_err(|error| unreadable(path, error))
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &tls.roots {
        Some(path) => chain(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    #[allow(deprecated, reason = "the project keeps to one provider, and aws-lc builds slowly")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(tls_failure)?
        .with_root_certificates(roots);
    let config = match (&tls.certificate, &tls.key) {
        (None, None) => builder.with_no_client_auth(),
        (None, Some(_)) => return Err(Fault::lasting("ssl_keyfile needs ssl_certfile")),
        (Some(certificate), key) => {
            let path = key.as_ref().unwrap_or(certificate);
            let key =
                PrivateKeyDer::from_pem_file(path).map_err(|error| unreadable(path, error))?;
            builder.with_client_auth_cert(chain(certificate)?, key).map_err(tls_failure)?
        }
    };
    let name = ServerName::try_from(host.to_owned())
        .map_err(|_| Fault::lasting("the host is not a name that TLS can use"))?;
    ClientConnection::new(Arc::new(config), name).map_err(tls_failure)
}
