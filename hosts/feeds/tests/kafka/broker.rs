//! A throw-away Kafka broker, and Kafka's own client to drive it.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::server::run;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/support/kafka");

pub struct Broker {
    pub folder: PathBuf,
    pub plain: String,
    /// Takes TLS, and the user `app`.
    pub sasl: String,
    /// Takes TLS with a client certificate.
    pub mutual: String,
    client: Option<(Child, BufReader<ChildStdout>)>,
}

impl Broker {
    pub fn start() -> Self {
        let output = run(Command::new(SCRIPT).arg("start"));
        let lines = Vec::from_iter(output.lines().map(String::from));
        let [folder, plain, sasl, mutual] = lines.try_into().unwrap();
        Self { folder: folder.into(), plain, sasl, mutual, client: None }
    }

    /// Runs one of the script's commands.
    pub fn control(&self, command: &str, files: &[String]) {
        run(Command::new(SCRIPT).arg(command).arg(&self.folder).args(files));
    }

    /// Runs one of the client's commands.
    #[track_caller]
    pub fn order(&mut self, words: &[&str]) {
        let (client, answers) = self.client.get_or_insert_with(|| {
            let mut command = Command::new(SCRIPT);
            command.arg("client").arg(&self.folder).stdin(Stdio::piped()).stdout(Stdio::piped());
            let mut client = command.spawn().unwrap();
            let answers = BufReader::new(client.stdout.take().unwrap());
            (client, answers)
        });
        writeln!(client.stdin.as_mut().unwrap(), "{}", words.join("\t")).unwrap();
        let answer = answers.lines().next().and_then(Result::ok);
        assert_eq!(answer.as_deref(), Some("done"), "{:?}", &words[..2]);
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        if let Some((mut client, _)) = self.client.take() {
            let _ = (client.kill(), client.wait());
        }
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.folder.join("connect.log")).unwrap_or_default();
            eprintln!("{log}");
        }
        let _ = Command::new(SCRIPT).arg("stop").arg(&self.folder).output();
    }
}
