//! Plugins: components that import `unstale:cache/caching`.

mod context;
mod imports;

use std::fmt;
use std::time::Duration;

pub use context::PluginContext;
use wasmtime::component::{HasSelf, Linker};
use wasmtime::{Store, Trap};

use crate::types::wit;
use crate::{Savepoint, Transaction, sandbox};

/// What one plugin may use.
#[derive(Clone, Debug)]
pub struct PluginLimits {
    /// The bytes of memory of each of its instances. The default is 64 MiB.
    pub memory_limit: usize,
    /// How long one call may run. A host function that blocks is not interrupted. The default is 1 s.
    pub deadline: Duration,
    /// How many caches it may have. The default is 4.
    pub max_caches: usize,
    /// The most entries in each. The default is 10,000.
    pub max_entries: u32,
    /// The most bytes in each, and the most that one call may stage. The default is 4 MiB.
    pub max_bytes: usize,
}

impl Default for PluginLimits {
    fn default() -> Self {
        Self {
            memory_limit: 64 << 20,
            deadline: Duration::from_secs(1),
            max_caches: 4,
            max_entries: 10_000,
            max_bytes: 4 << 20,
        }
    }
}

/// The data of a plugin's store, which holds a context from
/// [`Host::plugin_context`](crate::Host::plugin_context).
pub trait PluginView: 'static {
    /// That context.
    fn plugin_context(&mut self) -> &mut PluginContext;
}

impl PluginView for PluginContext {
    fn plugin_context(&mut self) -> &mut PluginContext {
        self
    }
}

/// Lets components import `unstale:cache/caching`. They must be called through a [`Plugin`].
pub fn add_to_linker<T: PluginView>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    wit::add_to_linker::<T, HasSelf<PluginContext>>(linker, T::plugin_context)
}

type Instantiate<T, B> = Box<dyn Fn(&mut Store<T>) -> wasmtime::Result<B> + Send>;

/// A plugin's instance, with its store's data `T` and its bindings `B`.
///
/// After a call that fails, the next one gets a new instance, the same data and the same caches.
pub struct Plugin<T: PluginView, B> {
    /// `None` only while it is being replaced.
    store: Option<Store<T>>,
    /// `None` during a call, and after one that failed.
    bindings: Option<B>,
    instantiate: Instantiate<T, B>,
}

impl<T: PluginView, B> Plugin<T, B> {
    /// Makes the first instance with `instantiate`, which is kept for later ones.
    pub fn new(
        mut data: T,
        instantiate: impl Fn(&mut Store<T>) -> wasmtime::Result<B> + Send + 'static,
    ) -> Result<Self, PluginError> {
        let store = Some(Store::new(&data.plugin_context().host.engine().clone(), data));
        let mut plugin = Self { store, bindings: None, instantiate: Box::new(instantiate) };
        plugin.call(|_, _| Ok(()))?;
        Ok(plugin)
    }

    /// Runs `call`, which calls the plugin's exports, within the plugin's limits.
    ///
    /// When it returns, the transactions that the plugin has left open are rolled back, and its
    /// loads and tickets are void.
    pub fn call<R>(
        &mut self,
        call: impl FnOnce(&mut Store<T>, &B) -> wasmtime::Result<R>,
    ) -> Result<R, PluginError> {
        self.attempt(None, call).map_err(|cause| self.error(cause))
    }

    /// Like [`call`](Self::call), with all of the plugin's cache calls in `transaction`.
    ///
    /// If it fails, what was staged during it is dropped and the transaction stays usable. Roll
    /// back what the database did during it too, or the caches will not hear of those changes.
    pub fn call_in<R>(
        &mut self,
        transaction: &Transaction,
        call: impl FnOnce(&mut Store<T>, &B) -> wasmtime::Result<R>,
    ) -> Result<R, PluginError> {
        self.attempt(Some(transaction), call).map_err(|cause| self.error(cause))
    }

    /// The store's data.
    pub fn data_mut(&mut self) -> &mut T {
        self.store.as_mut().expect("there is a store between calls").data_mut()
    }

    fn attempt<R>(
        &mut self,
        transaction: Option<&Transaction>,
        call: impl FnOnce(&mut Store<T>, &B) -> wasmtime::Result<R>,
    ) -> wasmtime::Result<R> {
        let host = &self.data_mut().plugin_context().host;
        wasmtime::ensure!(
            transaction.is_none_or(|transaction| transaction.host.is(host)),
            "the transaction belongs to another host"
        );
        let savepoint = transaction.map(Transaction::savepoint).transpose()?;
        let bindings = self.bindings.take();
        let store = match self.store.take().expect("there is a store between calls") {
            store if bindings.is_some() => store,
            spent => fresh_store(spent),
        };
        let running = Running::start(self.store.insert(store), transaction);
        let bindings = bindings.map_or_else(|| (self.instantiate)(running.0), Ok)?;
        let result = call(running.0, &bindings)?;
        self.bindings = Some(bindings);
        savepoint.as_ref().map(Savepoint::release).transpose()?;
        Ok(result)
    }

    fn error(&mut self, cause: wasmtime::Error) -> PluginError {
        let context = self.data_mut().plugin_context();
        let (plugin, deadline) = (context.name.clone(), context.limits.deadline);
        match cause.downcast_ref() {
            Some(Trap::Interrupt) => PluginError::TimedOut { plugin, deadline },
            _ => PluginError::Failed { plugin, cause },
        }
    }
}

fn fresh_store<T: PluginView>(spent: Store<T>) -> Store<T> {
    let engine = spent.engine().clone();
    let mut store = Store::new(&engine, spent.into_data());
    store.data_mut().plugin_context().reset();
    store.limiter(|data| &mut data.plugin_context().memory);
    store
}

/// A call in progress. It is cleaned up after however it ends, a panic in the host included.
struct Running<'a, T: PluginView>(&'a mut Store<T>);

impl<'a, T: PluginView> Running<'a, T> {
    fn start(store: &'a mut Store<T>, transaction: Option<&Transaction>) -> Self {
        let context = store.data_mut().plugin_context();
        context.start_call(transaction.map(|transaction| transaction.id));
        let ticks = sandbox::ticks(context.limits.deadline);
        store.set_epoch_deadline(ticks);
        Self(store)
    }
}

impl<T: PluginView> Drop for Running<'_, T> {
    fn drop(&mut self) {
        self.0.data_mut().plugin_context().end_call();
    }
}

impl<T: PluginView, B> fmt::Debug for Plugin<T, B> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Plugin").finish_non_exhaustive()
    }
}

/// Why a plugin's call did not return.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PluginError {
    /// It ran past its deadline.
    #[error("the plugin {plugin:?} ran past its deadline of {deadline:?}")]
    TimedOut {
        /// The plugin's name.
        plugin: String,
        /// Its deadline.
        deadline: Duration,
    },
    /// It trapped, went over a limit or could not be started, or a host function failed.
    #[error("the plugin {plugin:?} failed: {}", sandbox::one_line(cause))]
    Failed {
        /// The plugin's name.
        plugin: String,
        /// What wasmtime or the host function said, with a backtrace of the plugin.
        cause: wasmtime::Error,
    },
}
