//! The `unstale` command, as a library so that the Python wheel can carry it too.

mod doctor;
mod kafka;
mod monitor;
mod relay;
mod signals;
mod tail;

use std::ffi::OsString;
use std::io::{self, Write};

use clap::{Args, Parser};
use unstale_feeds::PostgresFeed;

const SUCCESS: u8 = 0;
const FAILURE: u8 = 1;
const BAD_USAGE: u8 = 2;

/// Tools for the feeds of the unstale cache.
#[derive(Parser)]
#[command(name = "unstale", bin_name = "unstale", version, no_binary_name = true)]
enum Command {
    /// Check that a database can feed a cache, and print the fixes. Changes nothing.
    Doctor(Source),
    /// Print invalidations as they come. Like any feed, it adds the tables to the publication.
    ///
    /// With --topic, URL names Kafka brokers: host:port, or a kafka:// or kafka+tls:// URL.
    Tail {
        #[command(flatten)]
        source: Source,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        kafka: kafka::Settings,
    },
    /// Publish a database's changes on a Redis stream, so that any number of nodes share one slot.
    Relay(relay::Settings),
}

#[derive(Args)]
struct Source {
    /// A postgresql:// URL or keyword=value pairs; the PG* variables fill in the rest
    url: Option<String>,
    /// Tables to watch, each as table or schema.table
    #[arg(short, long = "table", value_name = "TABLE", num_args = 1..)]
    tables: Vec<String>,
    /// The publication to read
    #[arg(long, value_name = "NAME", default_value = "unstale")]
    publication: String,
}

impl Source {
    /// `--table` takes several values, so it also takes a URL that comes after it.
    fn into_feed(mut self) -> PostgresFeed {
        let misplaced = self.tables.extract_if(.., |table| may_hold_password(table));
        let url = self.url.into_iter().chain(misplaced).collect::<Vec<_>>().join(" ");
        PostgresFeed::new(url, self.tables).publication(self.publication)
    }
}

fn may_hold_password(argument: &str) -> bool {
    argument.contains("://") || (argument.contains('=') && !argument.starts_with(['-', '"']))
}

/// Runs the command with the arguments after its name, and returns its exit status.
#[doc(hidden)]
pub fn run(arguments: Vec<OsString>) -> u8 {
    let outcome = match Command::try_parse_from(&arguments) {
        Ok(Command::Doctor(source)) => doctor::run(&source.into_feed()),
        Ok(Command::Tail { source, json, kafka }) if kafka.is_chosen(source.url.as_deref()) => {
            tail::run(|| kafka.connect(source.url.as_deref()), json)
        }
        Ok(Command::Tail { source, json, .. }) => tail::run(|| source.into_feed().connect(), json),
        Ok(Command::Relay(settings)) => relay::run(settings),
        Err(help) if !help.use_stderr() => help.print().map(|()| SUCCESS),
        Err(error) => {
            let secrets = arguments.iter().map(|argument| argument.to_string_lossy());
            let secrets = secrets.filter(|argument| may_hold_password(argument));
            let message =
                secrets.fold(error.to_string(), |text, secret| text.replace(&*secret, "<URL>"));
            complain(message.trim_end());
            Ok(BAD_USAGE)
        }
    };
    outcome.unwrap_or_else(|error| match error.kind() {
        // The reader has seen enough, as in `unstale tail | head`.
        io::ErrorKind::BrokenPipe => SUCCESS,
        _ => {
            complain(format_args!("error: {error}"));
            FAILURE
        }
    })
}

fn log_to_stderr() {
    unstale_feeds::forward_logs(|level, message| {
        complain(format_args!("{}: {message}", level.as_str().to_lowercase()))
    });
}

/// Unlike `eprintln!`, does not panic if there is nowhere to write.
fn complain(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{message}");
}
