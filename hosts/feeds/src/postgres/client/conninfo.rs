//! The two syntaxes of a libpq connection string.
//!
//! A badly quoted password spills into whatever follows it, so errors never repeat a value, and
//! name an unknown keyword only where no password can have spilled into it.

use std::collections::HashMap;

use percent_encoding::percent_decode_str;

use crate::fault::{Fault, Result};

pub(super) type Parameters = HashMap<&'static str, String>;

/// Every keyword of libpq 18, with its environment variable.
pub(super) const KEYWORDS: &[(&str, Option<&str>)] = &[
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("client_encoding", None),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("dbname", Some("PGDATABASE")),
    ("fallback_application_name", None),
    ("gssdelegation", None),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("gsslib", None),
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("keepalives", None),
    ("keepalives_count", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("krbsrvname", None),
    ("load_balance_hosts", None),
    ("max_protocol_version", None),
    ("min_protocol_version", None),
    ("oauth_client_id", None),
    ("oauth_client_secret", None),
    ("oauth_issuer", None),
    ("oauth_scope", None),
    ("options", Some("PGOPTIONS")),
    ("passfile", Some("PGPASSFILE")),
    ("password", Some("PGPASSWORD")),
    ("port", Some("PGPORT")),
    ("replication", None),
    ("require_auth", Some("PGREQUIREAUTH")),
    ("requirepeer", Some("PGREQUIREPEER")),
    ("scram_client_key", None),
    ("scram_server_key", None),
    ("service", Some("PGSERVICE")),
    ("ssl_max_protocol_version", None),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslcertmode", Some("PGSSLCERTMODE")),
    ("sslcompression", None),
    ("sslcrl", Some("PGSSLCRL")),
    ("sslcrldir", Some("PGSSLCRLDIR")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslkeylogfile", None),
    ("sslmode", Some("PGSSLMODE")),
    ("sslnegotiation", None),
    ("sslpassword", None),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslsni", Some("PGSSLSNI")),
    ("target_session_attrs", None),
    ("tcp_user_timeout", None),
    ("user", Some("PGUSER")),
];

pub(super) fn keyword(name: &str) -> Option<&'static str> {
    KEYWORDS.iter().map(|(keyword, _)| *keyword).find(|keyword| *keyword == name)
}

pub(super) fn parse(text: &str) -> Result<Parameters> {
    let text = text.trim_start_matches('\u{feff}').trim_ascii_start();
    let is_scheme = |s: &str| s.bytes().all(|b| b.is_ascii_alphanumeric() || b"+-.:_".contains(&b));
    let parsed = match text.split_once("://").filter(|(scheme, _)| is_scheme(scheme)) {
        // SQLAlchemy names its driver after a plus.
        Some((scheme, rest)) => match scheme.split('+').next() {
            Some("postgres" | "postgresql") => parse_url(rest.trim_ascii_end()),
            _ => Err(Fault::lasting("a URL must start with postgresql://")),
        },
        None => parse_pairs(text),
    };
    parsed.map_err(|fault| fault.context("bad connection string"))
}

fn parse_url(url: &str) -> Result<Parameters> {
    const ENCODE: &str = "write @, / and ? in a user name or password as %40, %2F and %3F";
    let mut parameters = Parameters::new();
    let mut set = |keyword, value: &str| -> Result<()> {
        if !value.is_empty() {
            parameters.insert(keyword, decode(value)?);
        }
        Ok(())
    };

    let before_path = url.split('/').next().unwrap_or(url);
    let rest = match before_path.find('@') {
        Some(first) => {
            let hosts_end = before_path[first..].find('?').map_or(before_path.len(), |n| first + n);
            let at = before_path[..hosts_end].rfind('@').unwrap_or(first);
            let (user, password) = url[..at].split_once(':').unwrap_or((&url[..at], ""));
            set("user", user)?;
            set("password", password)?;
            &url[at + 1..]
        }
        None => url,
    };
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    if database.contains('@') {
        return Err(Fault::lasting(format!("the database name holds an @; {ENCODE}")));
    }
    set("dbname", database)?;

    let (hosts, ports): (Vec<_>, Vec<_>) =
        authority.split(',').map(split_port).collect::<Result<_>>()?;
    set("host", &hosts.join(","))?;
    set("port", &ports.join(","))?;

    let mut secret_before = query.contains('@');
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let Some((name, value)) = pair.split_once('=') else {
            return Err(Fault::lasting(format!("a parameter after ? has no value; {ENCODE}")));
        };
        match (decode(name)?.as_str(), decode(value)?) {
            ("ssl", value) if value == "true" => parameters.insert("sslmode", "require".into()),
            (name, value) => parameters.insert(known(name, &mut secret_before)?, value),
        };
    }
    Ok(parameters)
}

fn split_port(address: &str) -> Result<(&str, &str)> {
    let Some(bracketed) = address.strip_prefix('[') else {
        return Ok(address.split_once(':').unwrap_or((address, "")));
    };
    bracketed
        .split_once("]:")
        .or_else(|| Some((bracketed.strip_suffix(']')?, "")))
        .ok_or_else(|| Fault::lasting("an IPv6 address must look like [::1] or [::1]:5432"))
}

fn decode(text: &str) -> Result<String> {
    let is_escape = |s: &str| s.get(..2).is_some_and(|s| s.bytes().all(|b| b.is_ascii_hexdigit()));
    if !text.split('%').skip(1).all(is_escape) {
        return Err(Fault::lasting("a % is not followed by two hex digits; write % as %25"));
    }
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded.map_err(|_| Fault::lasting("a percent-encoded value is not UTF-8"))?.into_owned())
}

fn parse_pairs(mut text: &str) -> Result<Parameters> {
    let mut parameters = Parameters::new();
    let mut secret_before = false;
    while !text.is_empty() {
        let is_word = |s: &str| s.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
        let pair = text.split_once('=').map(|(name, rest)| (name.trim_ascii_end(), rest));
        let Some((name, rest)) = pair.filter(|(name, _)| is_word(name)) else {
            return Err(Fault::lasting(
                "expected a postgresql:// URL or keyword=value pairs; \
                 put a value that has spaces in single quotes",
            ));
        };
        let (value, rest) = split_value(rest.trim_ascii_start())?;
        parameters.insert(known(name, &mut secret_before)?, value);
        text = rest.trim_ascii_start();
    }
    Ok(parameters)
}

fn split_value(text: &str) -> Result<(String, &str)> {
    let quoted = text.starts_with('\'');
    let mut characters = text[usize::from(quoted)..].chars();
    let mut value = String::new();
    loop {
        match characters.next() {
            Some('\\') => value.extend(characters.next()),
            Some('\'') if quoted => break,
            Some(space) if !quoted && space.is_ascii_whitespace() => break,
            Some(other) => value.push(other),
            None if quoted => return Err(Fault::lasting("a quoted value has no closing quote")),
            None => break,
        }
    }
    Ok((value, characters.as_str()))
}

fn known(name: &str, secret_before: &mut bool) -> Result<&'static str> {
    let keyword = keyword(name).ok_or_else(|| match secret_before {
        true => Fault::lasting("an unknown keyword follows the password; is the password escaped?"),
        false => Fault::lasting(format!("unknown keyword {name:?}")),
    })?;
    *secret_before |= keyword.ends_with("password") || keyword.ends_with("secret");
    Ok(keyword)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::seeded;

    fn read(text: &str) -> String {
        let mut pairs: Vec<_> =
            parse(text).unwrap().iter().map(|(k, v)| format!("{k}={v}")).collect();
        pairs.sort();
        pairs.join("|")
    }

    #[test]
    fn urls_read_as_in_libpq() {
        for (url, expected) in [
            ("postgresql://", ""),
            ("postgres://db.example/shop\n", "dbname=shop|host=db.example"),
            ("postgresql+psycopg://ann@h:6/d", "dbname=d|host=h|port=6|user=ann"),
            ("postgresql://ann:p%40s%2F:s@h", "host=h|password=p@s/:s|user=ann"),
            ("postgresql://ann:p@s@h", "host=h|password=p@s|user=ann"),
            ("postgresql://ann:p?s@h", "host=h|password=p?s|user=ann"),
            ("postgresql://[::1]:7,b,[::2]/d", "dbname=d|host=::1,b,::2|port=7,,"),
            ("postgresql://%2Frun%2Fpg/d", "dbname=d|host=/run/pg"),
            ("postgresql:///d?host=/run/pg&user=a@b", "dbname=d|host=/run/pg|user=a@b"),
            ("postgresql://h?host=other&ssl=true", "host=other|sslmode=require"),
            ("postgresql://h?options=-c%20a%3Db+c", "host=h|options=-c a=b+c"),
        ] {
            assert_eq!(read(url), expected, "{url}");
        }
    }

    #[test]
    fn pairs_read_as_in_libpq() {
        for (text, expected) in [
            ("", ""),
            ("  host = h\tport=6\n", "host=h|port=6"),
            (r"password='a \'b\' \\' user=''", r"password=a 'b' \|user="),
            (r"password=a\ b host=x host=y", "host=y|password=a b"),
            ("password=a://b", "password=a://b"),
        ] {
            assert_eq!(read(text), expected, "{text}");
        }
    }

    #[test]
    fn errors_name_the_cause_and_no_part_of_the_password() {
        for (text, cause) in [
            ("mysql://ann:hunter@h", "must start with postgresql://"),
            ("jdbc:postgresql://h?password=hunter", "must start with postgresql://"),
            ("postgresql://ann:1/hunter@h/d", "%2F"),
            ("postgresql://ann:hunter%zz@h", "%25"),
            ("postgresql://ann:hunter%ff@h", "UTF-8"),
            ("postgresql://ann:hunter@[::1/d", "IPv6"),
            ("postgresql://h?password=a&hunter=2", "follows the password"),
            ("postgresql://ann:hunter@h?sslmod=require", "unknown keyword \"sslmod\""),
            ("password=my hunter", "single quotes"),
            ("password=my hunter=2", "follows the password"),
            ("password='hunter", "closing quote"),
            ("ann:hunter@h/d?sslmode=require", "expected a postgresql:// URL"),
        ] {
            let message = parse(text).unwrap_err().message;
            assert!(message.contains(cause) && !message.contains("hunter"), "{text}: {message}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_escaped_password_survives_both_syntaxes(password in "\\PC{1,20}") {
            let encoded = percent_encoding::utf8_percent_encode(&password, percent_encoding::NON_ALPHANUMERIC);
            let quoted = password.replace('\\', r"\\").replace('\'', r"\'");
            for text in [format!("postgresql://u:{encoded}@h/d"), format!("password='{quoted}' host=h")] {
                prop_assert_eq!(&parse(&text).unwrap()["password"], &password);
            }
        }

        #[test]
        fn any_text_is_read_or_refused(text in "(postgres://)?(host|[ =:/@?&%,'\\\\\\[\\]aé0]){0,20}") {
            if let Err(fault) = parse(&text) {
                prop_assert!(fault.lasting);
            }
        }
    }
}
