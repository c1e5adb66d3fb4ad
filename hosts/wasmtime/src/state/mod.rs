//! A host's state: a registry that lasts, and an instance that is replaced when it traps.
//!
//! Public handles hold only ids. An id that the instance does not know is *void*: it was made
//! before a trap. A void ticket or load stores nothing, and a void transaction keeps every cache
//! fenced until it ends, since what it had staged is lost.

mod instance;
mod registry;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) use instance::{Ending, Instance, Scope};
pub(crate) use registry::{CacheRecord, FeedRecord, Owner, Registry, Status, TransactionRecord};

use crate::guest::Guest;
use crate::{CacheComponent, HostOptions};

/// Names a cache, transaction, feed, savepoint, ticket or load. It is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Id(u64);

impl Id {
    pub(crate) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

pub(crate) struct State {
    component: CacheComponent,
    options: HostOptions,
    pub(crate) registry: Registry,
    /// `None` from a trap until the next call.
    instance: Option<Instance>,
    pub(crate) traps: u64,
    /// The latest trap, to be logged once the lock is released.
    pub(crate) unreported: Option<wasmtime::Error>,
}

impl State {
    pub(crate) fn start(
        component: &CacheComponent,
        options: &HostOptions,
    ) -> wasmtime::Result<Self> {
        let registry = Registry::new(options.clock());
        let instance = Some(Instance::new(Guest::start(&component.0, options)?, &registry)?);
        let (component, options) = (component.clone(), options.clone());
        Ok(Self { component, options, registry, instance, traps: 0, unreported: None })
    }

    /// Runs `work` on the instance. `None` if that trapped, which leaves every cache empty.
    #[inline]
    pub(crate) fn run<R>(
        &mut self,
        work: impl FnOnce(&mut Instance, &Registry) -> wasmtime::Result<R>,
    ) -> Option<R> {
        if self.instance.is_none() {
            self.restart();
        }
        work(self.instance.as_mut()?, &self.registry).map_err(|trap| self.lose_instance(trap)).ok()
    }

    #[cold]
    fn restart(&mut self) {
        let guest = Guest::start(&self.component.0, &self.options);
        match guest.and_then(|guest| Instance::new(guest, &self.registry)) {
            Ok(instance) => self.instance = Some(instance),
            Err(trap) => self.lose_instance(trap),
        }
    }

    #[cold]
    pub(crate) fn lose_instance(&mut self, trap: wasmtime::Error) {
        self.instance = None;
        self.registry.forget_held_fences();
        self.traps += 1;
        self.unreported = Some(trap);
    }
}
