//! The relay's `/health` and `/metrics`.

use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use unstale_feeds::RelayStats;

/// A few, so that a client that says nothing does not hold up a health check.
const THREADS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_REQUEST_BYTES: u64 = 16 << 10;

/// Answers in the background until the process ends.
pub(crate) fn serve(
    listener: TcpListener,
    stats: impl Fn() -> RelayStats + Send + Sync + 'static,
) -> io::Result<()> {
    let shared = Arc::new((listener, stats));
    for _ in 0..THREADS {
        let shared = Arc::clone(&shared);
        thread::Builder::new().name("unstale-http".into()).spawn(move || {
            let (listener, stats) = &*shared;
            for client in listener.incoming() {
                match client {
                    // A client that hangs up has nobody to tell.
                    Ok(client) => drop(answer(&client, stats)),
                    Err(_) => thread::sleep(PATIENCE),
                }
            }
        })?;
    }
    Ok(())
}

fn answer(mut client: &TcpStream, stats: impl Fn() -> RelayStats) -> io::Result<()> {
    client.set_read_timeout(Some(PATIENCE))?;
    client.set_write_timeout(Some(PATIENCE))?;
    let mut lines = BufReader::new(client.take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next().transpose()?.unwrap_or_default();
    // Closing with headers unread would reset the connection.
    lines.map_while(Result::ok).take_while(|line| !line.is_empty()).for_each(drop);
    let mut words = request.split([' ', '?']);
    let method = words.next();
    let (status, body) = match (method, words.next()) {
        (Some("GET" | "HEAD"), Some("/health")) => health(&stats()),
        (Some("GET" | "HEAD"), Some("/metrics")) => ("200 OK", metrics(&stats())),
        _ => ("404 Not Found", "try GET /health or GET /metrics\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == Some("HEAD") { "" } else { &body },
    );
    client.write_all(response.as_bytes())
}

fn health(stats: &RelayStats) -> (&'static str, String) {
    let behind = match (stats.source_is_healthy, stats.redis_is_healthy) {
        (true, true) => return ("200 OK", "ok\n".into()),
        (false, _) => "its source",
        (true, false) => "Redis",
    };
    ("503 Service Unavailable", format!("the relay has not caught up with {behind}\n"))
}

fn metrics(stats: &RelayStats) -> String {
    let mut text = String::new();
    for (name, help, value) in [
        ("source_up", "Whether the source has a recent proof.", stats.source_is_healthy.into()),
        (
            "redis_up",
            "Whether the stream was lately read to its end.",
            stats.redis_is_healthy.into(),
        ),
        ("pending_messages", "Messages that Redis has yet to take.", stats.pending as u64),
        ("commits_total", "Transactions passed on.", stats.commits),
        ("gaps_total", "Times that every node was told to clear.", stats.gaps),
        ("proofs_total", "Proofs given to nodes.", stats.proofs),
    ] {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let name = format!("unstale_relay_{name}");
        let _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}");
    }
    text
}
