//! Answers the server's requests for credentials.

use std::time::Instant;

use postgres_protocol::authentication::{md5_hash, sasl};
use postgres_protocol::message::frontend;

use super::connection::Connection;
use super::settings::{ChannelBinding, Host, Settings};
use super::tls;
use super::wire::Reader;
use crate::fault::{Fault, Result};

const OK: u32 = 0;
const CLEARTEXT: u32 = 3;
const MD5: u32 = 5;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

pub(super) fn authenticate(
    connection: &mut Connection,
    settings: &Settings,
    host: &Host,
    deadline: Instant,
) -> Result<()> {
    let (request, data) = exchange(connection, deadline)?;
    let method = match request {
        OK => "none",
        CLEARTEXT => "password",
        MD5 => "md5",
        SASL => "scram-sha-256",
        _ => return Err(unsupported()),
    };
    if !settings.auth_methods.contains(&method) {
        return Err(Fault::lasting(format!("require_auth forbids the server's method, {method}")));
    }
    if request != SASL && settings.channel_binding == ChannelBinding::Require {
        return Err(cannot_bind());
    }
    if request == OK {
        return Ok(());
    }
    let password = settings.password(host)?;
    let password = password.as_bytes();
    match request {
        CLEARTEXT => frontend::password_message(password, &mut connection.wire.outgoing)?,
        MD5 => {
            let hash =
                md5_hash(settings.user.as_bytes(), password, Reader(&data).u32()?.to_be_bytes());
            frontend::password_message(hash.as_bytes(), &mut connection.wire.outgoing)?;
        }
        _ => scram(connection, password, &data, settings.channel_binding, deadline)?,
    }
    expect(connection, OK, deadline).map(drop)
}

fn scram(
    connection: &mut Connection,
    password: &[u8],
    mechanisms: &[u8],
    wish: ChannelBinding,
    deadline: Instant,
) -> Result<()> {
    let offers = |name: &str| mechanisms.split(|byte| *byte == 0).any(|m| m == name.as_bytes());
    let hash = (connection.wire.certificate.as_ref().and_then(tls::end_point_hash))
        .filter(|_| wish != ChannelBinding::Disable);
    let (mechanism, binding) = match hash {
        Some(hash) if offers(sasl::SCRAM_SHA_256_PLUS) => {
            (sasl::SCRAM_SHA_256_PLUS, sasl::ChannelBinding::tls_server_end_point(hash))
        }
        _ if wish == ChannelBinding::Require => return Err(cannot_bind()),
        _ if !offers(sasl::SCRAM_SHA_256) => return Err(unsupported()),
        // Saying that we could have bound lets the server notice a stripped offer.
        Some(_) => (sasl::SCRAM_SHA_256, sasl::ChannelBinding::unrequested()),
        None => (sasl::SCRAM_SHA_256, sasl::ChannelBinding::unsupported()),
    };
    let mut scram = sasl::ScramSha256::new(password, binding);
    frontend::sasl_initial_response(mechanism, scram.message(), &mut connection.wire.outgoing)?;
    scram.update(&expect(connection, SASL_CONTINUE, deadline)?)?;
    frontend::sasl_response(scram.message(), &mut connection.wire.outgoing)?;
    Ok(scram.finish(&expect(connection, SASL_FINAL, deadline)?)?)
}

/// Sends what is queued and reads the server's next request.
fn exchange(connection: &mut Connection, deadline: Instant) -> Result<(u32, Vec<u8>)> {
    connection.wire.flush(deadline)?;
    let frame = connection.receive_tagged(b'R', deadline)?;
    let mut reader = Reader(&frame.body);
    Ok((reader.u32()?, reader.0.to_vec()))
}

fn expect(connection: &mut Connection, expected: u32, deadline: Instant) -> Result<Vec<u8>> {
    match exchange(connection, deadline)? {
        (request, data) if request == expected => Ok(data),
        _ => Err(Fault::passing("the server broke off authentication")),
    }
}

fn unsupported() -> Fault {
    Fault::lasting(
        "the server asks for an authentication method that the feed lacks. \
         Allow scram-sha-256 or cert for this user in pg_hba.conf",
    )
}

fn cannot_bind() -> Fault {
    Fault::lasting("channel_binding=require needs SCRAM over TLS, which the server did not offer")
}
