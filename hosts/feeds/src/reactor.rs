//! Lets a feed's one thread wait for its sockets, and other threads wake or stop it.
//!
//! There is no async runtime: a runtime does not survive `fork`, and a feed has two sockets.
//! Readiness is edge-triggered, so try a socket until it would block before each wait.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use mio::event::Source;
use mio::{Events, Interest, Poll, Token, Waker};

use crate::fault::{Fault, Result};

pub(crate) struct Reactor {
    poll: RefCell<(Poll, Events)>,
    remote: Arc<Remote>,
}

/// The side of a reactor that other threads hold.
pub(crate) struct Remote {
    waker: Waker,
    stopped: AtomicBool,
}

impl Reactor {
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), Token(0))?;
        Ok(Self {
            poll: RefCell::new((poll, Events::with_capacity(8))),
            remote: Arc::new(Remote { waker, stopped: AtomicBool::new(false) }),
        })
    }

    pub fn remote(&self) -> &Arc<Remote> {
        &self.remote
    }

    pub fn register(&self, socket: &mut impl Source) -> io::Result<()> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        self.poll.borrow().0.registry().register(socket, Token(1), interest)
    }

    /// Returns when anything may have happened, or at `deadline`. Fails once stopped.
    pub fn wait(&self, deadline: Instant) -> Result<()> {
        self.remote.check()?;
        let (poll, events) = &mut *self.poll.borrow_mut();
        match poll.poll(events, Some(deadline.saturating_duration_since(Instant::now()))) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error.into()),
            _ => self.remote.check(),
        }
    }
}

impl Remote {
    pub fn wake(&self) {
        // Every wait has a deadline, so a lost wake-up only delays the thread.
        let _ = self.waker.wake();
    }

    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Release);
        self.wake();
    }

    pub fn check(&self) -> Result<()> {
        if self.stopped.load(Ordering::Acquire) {
            return Err(Fault::passing("the feed is closed"));
        }
        Ok(())
    }
}
