//! A relay in front of a server that can make connections go silent without closing them.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::server::Server;

pub struct Proxy {
    pub url: String,
    links: Arc<Mutex<Vec<Arc<Link>>>>,
}

struct Link {
    ends: [TcpStream; 2],
    silent: AtomicBool,
}

impl Link {
    fn pump(&self, from: usize) {
        let mut buffer = [0; 8192];
        while let Ok(count @ 1..) = (&self.ends[from]).read(&mut buffer) {
            if !self.silent.load(SeqCst)
                && (&self.ends[1 - from]).write_all(&buffer[..count]).is_err()
            {
                break;
            }
        }
        if !self.silent.load(SeqCst) {
            let _ = self.ends[1 - from].shutdown(Shutdown::Both);
        }
    }
}

impl Proxy {
    pub fn new(server: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("postgresql://postgres@{}/postgres", listener.local_addr().unwrap());
        let (port, links) = (server.port, Arc::new(Mutex::new(Vec::new())));
        let shared = Arc::downgrade(&links);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(links) = shared.upgrade() else { return };
                let Ok(upstream) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                let link = Arc::new(Link { ends: [client, upstream], silent: false.into() });
                links.lock().unwrap().push(link.clone());
                for from in 0..2 {
                    let link = link.clone();
                    link.ends[from].set_nodelay(true).unwrap();
                    thread::spawn(move || link.pump(from));
                }
            }
        });
        Self { url, links }
    }

    /// Silences the last `count` connections. A feed opens its replication connection second.
    pub fn stall(&self, count: usize) {
        self.links
            .lock()
            .unwrap()
            .iter()
            .rev()
            .take(count)
            .for_each(|link| link.silent.store(true, SeqCst));
    }
}
