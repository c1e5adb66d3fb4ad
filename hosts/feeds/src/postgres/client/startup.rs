//! Opens a connection: finds the address, settles TLS, logs in.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use postgres_protocol::message::frontend;

use super::connection::Connection;
use super::settings::{Host, Settings, SslMode};
use super::wire::Wire;
use super::{auth, tls};
use crate::fault::{Fault, Result};
use crate::reactor::Reactor;

struct Startup<'a, 'r> {
    reactor: &'r Reactor,
    settings: &'a Settings,
    host: &'a Host,
    parameters: &'a [(&'a str, &'a str)],
    patience: Duration,
}

impl<'r> Connection<'r> {
    /// `parameters` override the role's and the database's settings. Each later request has
    /// `patience` to be answered.
    pub fn open(
        reactor: &'r Reactor,
        settings: &Settings,
        host: &Host,
        parameters: &[(&str, &str)],
        patience: Duration,
    ) -> Result<Self> {
        (Startup { reactor, settings, host, parameters, patience }.run())
            .map_err(|fault| fault.context(format_args!("cannot connect to {host}")))
    }
}

impl<'r> Startup<'_, 'r> {
    fn run(&self) -> Result<Connection<'r>> {
        if let Some(path) = self.host.socket() {
            return self.log_in(Wire::unix(self.reactor, &path)?, self.deadline());
        }
        let addresses = match self.host.address {
            Some(address) => vec![SocketAddr::new(address, self.host.port)],
            None => (&*self.host.name, self.host.port).to_socket_addrs()?.collect(),
        };
        let mut outcome = Err(Fault::passing("the host name has no address"));
        for address in addresses {
            outcome = self.negotiate(address);
            if !outcome.as_ref().is_err_and(|fault| !fault.lasting) {
                break;
            }
        }
        outcome
    }

    /// `allow` and `prefer` try the other way if the server refuses the first.
    fn negotiate(&self, address: SocketAddr) -> Result<Connection<'r>> {
        let mode = self.settings.ssl.mode;
        let mut encrypted = mode >= SslMode::Prefer;
        let first = match self.attempt(address, &mut encrypted) {
            Err(fault) if fault.lasting => fault,
            outcome => return outcome,
        };
        if !matches!((mode, encrypted), (SslMode::Allow, false) | (SslMode::Prefer, true)) {
            return Err(first);
        }
        self.attempt(address, &mut !encrypted).map_err(|second| {
            if second.message == first.message {
                return first;
            }
            let way = if encrypted { "without" } else { "with" };
            Fault { message: format!("{first}; {way} TLS: {second}"), ..second }
        })
    }

    /// Clears `encrypted` if the server has no TLS and the settings can do without.
    fn attempt(&self, address: SocketAddr, encrypted: &mut bool) -> Result<Connection<'r>> {
        let (ssl, deadline) = (&self.settings.ssl, self.deadline());
        let mut wire = Wire::tcp(self.reactor, address, deadline)?;
        *encrypted = *encrypted && wire.request_tls(deadline)?;
        if *encrypted {
            wire = wire.encrypt(tls::client(ssl, self.host)?, deadline)?;
        } else if ssl.mode >= SslMode::Require {
            return Err(Fault::lasting(
                "sslmode requires TLS, but the server has none. Set ssl = on there, or lower sslmode",
            ));
        }
        self.log_in(wire, deadline)
    }

    fn log_in(&self, mut wire: Wire<'r>, deadline: Instant) -> Result<Connection<'r>> {
        let settings = self.settings;
        let identity = [
            ("user", &*settings.user),
            ("database", &settings.database),
            ("application_name", &settings.application_name),
            ("client_encoding", "UTF8"),
        ];
        let options = settings.options.as_deref().map(|options| ("options", options));
        let parameters = identity.into_iter().chain(options).chain(self.parameters.iter().copied());
        frontend::startup_message(parameters, &mut wire.outgoing)?;

        let mut connection = Connection::new(wire, self.patience);
        auth::authenticate(&mut connection, settings, self.host, deadline)?;
        connection.receive_tagged(b'Z', deadline)?;
        connection.logged_in = true;
        Ok(connection)
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.settings.connect_timeout
    }
}
