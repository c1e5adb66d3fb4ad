//! A throw-away Redis, and a bare client. The benchmark uses them too.

#![allow(dead_code, reason = "the tests and the benchmark need different parts")]

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use unstale::Cache;
use unstale_feeds::RedisFeed;

/// Far longer than anything takes, even on a busy machine.
pub const LONG: Duration = Duration::from_secs(60);

pub struct Server {
    process: Child,
    port: u16,
}

impl Server {
    pub fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let program = std::env::var("REDIS_SERVER").unwrap_or("redis-server".into());
        let mut command = Command::new(program);
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
        let server = Self { process: command.stdout(Stdio::null()).spawn().unwrap(), port };
        let deadline = Instant::now() + LONG;
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(Instant::now() < deadline, "the server did not start");
            std::thread::sleep(Duration::from_millis(10));
        }
        server
    }

    pub fn settings(&self) -> RedisFeed {
        RedisFeed::new(format!("redis://127.0.0.1:{}", self.port))
    }

    /// With so long a lease, a miss is an invalidation and never a slow machine.
    pub fn node(&self) -> Cache<u32> {
        let feed = self.settings().max_lag(10 * LONG).connect().unwrap();
        let cache = Cache::builder().feed(&feed).build();
        cache.sync(LONG).unwrap();
        cache
    }

    pub fn client(&self) -> Client {
        let socket = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        socket.set_nodelay(true).unwrap();
        Client(BufReader::new(socket))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    /// Runs a command whose words need no quotes, and returns the reply's strings.
    pub fn call(&mut self, command: &str) -> Vec<String> {
        self.0.get_mut().write_all(format!("{command}\r\n").as_bytes()).unwrap();
        let (mut strings, mut expected) = (Vec::new(), 1);
        while expected > 0 {
            let mut line = String::new();
            self.0.read_line(&mut line).unwrap();
            let (kind, rest) = line.trim_end().split_at(1);
            match (kind, rest.parse::<usize>()) {
                ("-", _) => panic!("{command}: {rest}"),
                ("*", Ok(count)) => expected += count,
                ("$", Ok(length)) => {
                    let mut text = vec![0; length + 2];
                    self.0.read_exact(&mut text).unwrap();
                    strings.push(String::from_utf8_lossy(&text[..length]).into());
                }
                _ => strings.push(rest.into()),
            }
            expected -= 1;
        }
        strings
    }

    /// A number from INFO.
    pub fn info(&mut self, name: &str) -> f64 {
        let info = self.call("INFO").concat();
        let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.unwrap().parse().unwrap()
    }
}
