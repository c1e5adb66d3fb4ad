//! Where the brokers are, and how to sign in. No error here quotes what it was given.

use std::fmt;

use percent_encoding::percent_decode_str;

use super::sasl::{Credentials, Mechanism};
use crate::fault::{Fault, Result};
use crate::socket::Tls;

/// The variable that holds the password if the URL has none.
pub(super) const PASSWORD: &str = "UNSTALE_KAFKA_PASSWORD";
const DEFAULT_PORT: u16 = 9092;

pub(super) struct Address {
    pub brokers: Vec<Broker>,
    pub tls: Option<Tls>,
    pub credentials: Option<Credentials>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Broker {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub fn parse(text: &str, fallback_password: Option<String>) -> Result<Self> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("kafka", text.trim()));
        let has_tls = match &*scheme.to_ascii_lowercase() {
            "kafka" => false,
            "kafka+tls" => true,
            _ => return Err(invalid("the scheme must be kafka:// or kafka+tls://")),
        };
        // At the last `@`, so that no part of a badly escaped password is taken for a host.
        let (user, rest) = rest.rsplit_once('@').map_or((None, rest), |(a, b)| (Some(a), b));
        let (hosts, query) = rest.split_once('?').unwrap_or((rest, ""));
        let brokers = hosts.trim_end_matches('/').split(',').map(Broker::parse);
        let brokers = brokers.collect::<Option<_>>().ok_or_else(|| {
            invalid("each broker must be host or host:port, with commas between them")
        })?;

        let (mut tls, mut mechanism) = (Tls::default(), None);
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = decode(value)?;
            match name {
                "ca" => tls.roots = Some(value.into()),
                "cert" => tls.certificate = Some(value.into()),
                "key" => tls.key = Some(value.into()),
                "sasl" => {
                    let unknown = || invalid("sasl must be plain, scram-sha-256 or scram-sha-512");
                    mechanism = Some(Mechanism::named(&value).ok_or_else(unknown)?);
                }
                _ => return Err(invalid("the only parameters are sasl, ca, cert and key")),
            }
        }
        if !has_tls && tls != Tls::default() {
            return Err(invalid("ca, cert and key need the scheme kafka+tls://"));
        }
        if tls.certificate.is_some() != tls.key.is_some() {
            return Err(invalid("cert and key must be given together"));
        }
        let credentials = match user {
            None if mechanism.is_some() => return Err(invalid("sasl needs user:password@")),
            None => None,
            Some(user) => {
                let (user, password) = match (user.split_once(':'), fallback_password) {
                    (Some((user, password)), _) => (user, decode(password)?),
                    (None, Some(password)) => (user, password),
                    (None, None) => {
                        return Err(invalid("there is no password")
                            .advise(format_args!("Put it in the URL or in {PASSWORD}")));
                    }
                };
                let mechanism = mechanism.unwrap_or(Mechanism::ScramSha512);
                Some(Credentials { mechanism, user: decode(user)?, password })
            }
        };
        Ok(Self { brokers, tls: has_tls.then_some(tls), credentials })
    }
}

impl Broker {
    fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok()?),
            None => (text, DEFAULT_PORT),
        };
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let (host, marks) = bracketed.map_or((host, ".-_"), |host| (host, ".:"));
        let is_legal = |letter: char| letter.is_ascii_alphanumeric() || marks.contains(letter);
        (!host.is_empty() && host.chars().all(is_legal)).then(|| Self { host: host.into(), port })
    }
}

fn decode(text: &str) -> Result<String> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| invalid("a percent escape is not UTF-8"))
}

fn invalid(why: &str) -> Fault {
    Fault::lasting(format!("the Kafka brokers are not given correctly: {why}"))
}

impl fmt::Display for Broker {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(out, "[{}]:{}", self.host, self.port),
            false => write!(out, "{}:{}", self.host, self.port),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.brokers.iter().map(Broker::to_string).collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_needs_no_scheme_or_port() {
        let address = Address::parse("one, two:9093,[::1]", None).unwrap();
        assert_eq!(address.to_string(), "one:9092,two:9093,[::1]:9092");
        assert!(address.tls.is_none() && address.credentials.is_none());
    }

    #[test]
    fn a_url_carries_tls_and_credentials() {
        let url = "kafka+tls://a%40b:p/?@%3A@one:1/?sasl=PLAIN&ca=my%20ca.pem";
        let address = Address::parse(url, Some("other".into())).unwrap();
        assert_eq!(address.to_string(), "one:1");
        assert_eq!(address.tls.unwrap().roots, Some("my ca.pem".into()));
        let Credentials { mechanism, user, password } = address.credentials.unwrap();
        assert_eq!((mechanism, &*user, &*password), (Mechanism::Plain, "a@b", "p/?@:"));

        let address = Address::parse("kafka://app@one", Some("other".into())).unwrap();
        assert_eq!(address.credentials.unwrap().password, "other");
    }

    #[test]
    fn a_mistake_is_named_without_the_password() {
        for (text, expected) in [
            ("", "host:port"),
            ("app:hunter2", "host:port"),
            ("kafka://app:hunter2@one:port", "host:port"),
            ("http://app:hunter2@one", "scheme"),
            ("kafka://one?password=hunter2", "only parameters"),
            ("kafka://app:hunter2@one?sasl=gssapi", "scram-sha-512"),
            ("kafka://one?sasl=plain", "user:password"),
            ("kafka://one?ca=ca.pem", "kafka+tls"),
            ("kafka+tls://one?cert=a.pem", "together"),
            ("kafka://app@one", PASSWORD),
        ] {
            let message = Address::parse(text, None).err().unwrap().message;
            assert!(message.contains(expected) && !message.contains("hunter2"), "{message}");
        }
    }
}
