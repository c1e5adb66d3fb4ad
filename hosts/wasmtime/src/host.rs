use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use unstale::raw::Clock;
use unstale::raw::core::Clock as _;
use wasmtime::Engine;

use crate::guest::{Guest, Handle};
use crate::state::{CacheRecord, Id, Owner, Scope, State};
use crate::types::Size;
use crate::{
    Cache, CacheComponent, CacheOptions, Error, ErrorKind, Feed, FeedOptions, Instant, ManualClock,
    PluginContext, PluginLimits, Tag, Transaction, TransactionOptions,
};

/// The bounds on a [`Host`]'s instance. Going over either is a trap, which empties every cache.
#[derive(Clone, Debug)]
pub struct HostOptions {
    /// The bytes of memory that all its caches share. The default is 256 MiB.
    pub memory_limit: usize,
    /// How long one call may run. The default is 5 s.
    pub deadline: Duration,
    /// Replaces the system's clock, in a test. Deadlines do not follow it.
    pub manual_clock: Option<ManualClock>,
}

impl Default for HostOptions {
    fn default() -> Self {
        Self { memory_limit: 256 << 20, deadline: Duration::from_secs(5), manual_clock: None }
    }
}

impl HostOptions {
    pub(crate) fn clock(&self) -> Clock {
        self.manual_clock.clone().map_or(Clock::System, Clock::Manual)
    }
}

/// A running instance of the component. Clones share it, and threads take turns in it.
///
/// If the instance traps, no call fails for it. The host logs the trap and carries on with empty
/// caches: earlier tickets and loads store nothing, and nothing is cached until the transactions
/// that were open have ended.
#[derive(Clone)]
pub struct Host(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    engine: Engine,
    clock: Clock,
    /// A quarter of the memory limit: the most for one call's arguments, which are copied at least
    /// twice, and the default bound of a cache.
    share: usize,
}

impl Host {
    /// Starts an instance with no caches.
    pub fn new(component: &CacheComponent, options: HostOptions) -> Result<Self, Error> {
        let state = State::start(component, &options).map_err(|cause| {
            Error::new(ErrorKind::Other, format!("cannot start the unstale component: {cause:#}"))
        })?;
        Ok(Self(Arc::new(Shared {
            state: Mutex::new(state),
            engine: component.engine().clone(),
            clock: options.clock(),
            share: options.memory_limit / 4,
        })))
    }

    /// The host's own cache of this name, made with `options` if there is none. No plugin can
    /// reach it. Its `max_bytes` defaults to a quarter of the memory limit.
    pub fn open(&self, name: &str, options: CacheOptions) -> Cache {
        self.open_for(Owner::Host, name, options, usize::MAX).expect("no host has that many caches")
    }

    /// Begins a transaction that any cache can join, for a host with no cache of its own.
    pub fn begin(&self, options: TransactionOptions) -> Transaction {
        // The contract begins transactions on a cache. No plugin or caller can name this one.
        let any = self.open_for(Owner::Nobody, "", CacheOptions::default(), 1);
        any.and_then(|cache| cache.begin(options).ok()).expect("a plain handle can always begin")
    }

    /// The key space of the plugin called `name`. Instances that run the same plugin on several
    /// threads share it by using one name.
    pub fn plugin_context(&self, name: &str, limits: PluginLimits) -> PluginContext {
        PluginContext::new(self.clone(), name, limits)
    }

    /// Drops what `tags` hit from every cache, the plugins' included.
    pub fn invalidate_everywhere(&self, tags: &[Tag]) {
        // Only a transaction can refuse.
        let _ = self.broadcast(None, tags);
    }

    /// Attaches a feed to every cache, the plugins' and later ones included.
    pub fn feed(&self, options: FeedOptions) -> Feed {
        Feed::attach(self, None, options)
    }

    /// The time, for [`Feed::renew`].
    pub fn now(&self) -> Instant {
        Instant(self.0.clock.now().0)
    }

    /// The engine that plugins must be compiled with.
    pub fn engine(&self) -> &Engine {
        &self.0.engine
    }

    /// How many times the instance has trapped.
    pub fn traps(&self) -> u64 {
        self.with(|state| state.traps)
    }

    /// The bytes of memory that the instance has taken so far.
    pub fn memory_used(&self) -> usize {
        self.with(|state| state.run(|instance, _| Ok(instance.guest.memory_used()))).unwrap_or(0)
    }

    #[inline]
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.0.state.lock().unwrap_or_else(|poisoned| {
            self.0.state.clear_poison();
            let mut state = poisoned.into_inner();
            state.lose_instance(wasmtime::format_err!("a thread panicked in a call"));
            state
        });
        let result = work(&mut state);
        let trap = state.unreported.take();
        drop(state);
        if let Some(trap) = trap {
            let cause = crate::sandbox::one_line(&trap);
            tracing::error!("the unstale component trapped, so every cache starts empty: {cause}");
        }
        result
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Whether arguments of this size can be copied into the instance without risking a trap.
    pub(crate) fn fits(&self, bytes: usize) -> bool {
        bytes <= self.0.share
    }

    #[inline]
    pub(crate) fn check_size(&self, bytes: usize) -> Result<(), Error> {
        if self.fits(bytes) { Ok(()) } else { Err(too_large(bytes, self.0.share)) }
    }

    /// `None` if the cache would be one more than `max_caches`.
    pub(crate) fn open_for(
        &self,
        owner: Owner,
        name: &str,
        mut options: CacheOptions,
        max_caches: usize,
    ) -> Option<Cache> {
        options.max_bytes.get_or_insert(self.0.share as u64);
        let id = self.with(|state| {
            let owned = || state.registry.caches_of(&owner);
            let found = owned().find(|(_, cache)| cache.name.as_deref() == Some(name));
            let id =
                found.map(|(id, _)| id).or_else(|| (owned().count() < max_caches).then(Id::new))?;
            let record = state.registry.caches.entry(id).or_insert_with(|| CacheRecord {
                owner,
                name: Some(name.into()),
                options,
                openings: 0,
            });
            record.openings += 1;
            state.run(|instance, registry| instance.open(id, registry));
            Some(id)
        })?;
        Some(Cache::new(self.clone(), id))
    }

    /// Invalidates `tags` in every cache, at once or in a transaction.
    pub(crate) fn broadcast(&self, transaction: Option<Id>, tags: &[Tag]) -> Result<(), Error> {
        let fits = self.fits(tags.size());
        let change = |guest: &mut Guest, cache: Handle| {
            if fits {
                guest.call(|f| f.invalidate, (cache, &[][..], tags))
            } else {
                guest.call(|f| f.clear, (cache,))
            }
        };
        self.with(|state| {
            match transaction {
                Some(id) => state.registry.active_transaction(id)?.broadcasts = true,
                None => state.registry.broadcasts += 1,
            }
            state.run(|instance, registry| {
                registry.caches.keys().try_for_each(|&cache| {
                    Ok(instance.change(Scope { cache, transaction, load: None }, change)??)
                })
            });
            Ok(())
        })
    }

    pub(crate) fn clear_all_of(&self, owner: &Owner) {
        self.with(|state| {
            state.run(|instance, registry| {
                registry.caches_of(owner).try_for_each(|(cache, _)| {
                    let scope = Scope { cache, transaction: None, load: None };
                    Ok(instance
                        .change(scope, |guest, cache| guest.call(|f| f.clear, (cache,)))??)
                })
            })
        });
    }
}

#[cold]
fn too_large(bytes: usize, limit: usize) -> Error {
    let message = format!(
        "the key, value and tags take {bytes} bytes and this host's limit is {limit}, a quarter \
         of its memory limit; pass less or raise that limit"
    );
    Error::new(ErrorKind::Limit, message)
}

impl fmt::Debug for Host {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Host").finish_non_exhaustive()
    }
}

/// A savepoint, ticket or load inside the instance, which is dropped along with this.
#[derive(Debug)]
pub(crate) struct Owned {
    pub(crate) host: Host,
    pub(crate) id: Id,
}

impl Owned {
    /// With no id it is void from the start.
    pub(crate) fn new(host: &Host, id: Option<Id>) -> Self {
        Self { host: host.clone(), id: id.unwrap_or_else(Id::new) }
    }

    /// Runs `call` with its handle. `None` if it is void.
    pub(crate) fn call<R>(
        &self,
        call: impl FnOnce(&mut Guest, Handle) -> wasmtime::Result<R>,
    ) -> Option<R> {
        self.host.with(|state| {
            state.run(|instance, _| {
                instance.other(self.id).map(|handle| call(&mut instance.guest, handle)).transpose()
            })?
        })
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        self.host.with(|state| state.run(|instance, _| instance.remove_other(self.id)));
    }
}
