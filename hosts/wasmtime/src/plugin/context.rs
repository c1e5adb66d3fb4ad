//! What the host holds for one instance of a plugin: its handles, and the call that it is in.

use std::fmt;

use slab::Slab;
use wasmtime::component::Resource;
use wasmtime::error::Context;
use wasmtime::{Result, ensure};

use crate::sandbox::MemoryMeter;
use crate::state::{Id, Owner, Status};
use crate::{Cache, Error, ErrorKind, Host, Load, PluginLimits, Savepoint, Ticket, Transaction};

/// Room for the deepest savepoints, and little enough that a plugin cannot fill the cache's memory.
const MAX_HANDLES: usize = 2_000;

/// What a plugin's handle stands for.
pub(super) enum Held {
    Cache(Cache),
    Transaction(Transaction),
    Savepoint(Savepoint),
    Ticket(Ticket),
    Load(Load),
    /// Anything but a cache, once the call that made it has returned.
    Expired,
}

struct Call {
    /// The host's transaction that it runs in.
    transaction: Option<Id>,
    /// The bytes that it may still stage.
    allowance: usize,
}

/// A plugin's way to its caches. Keep it in the store's data: see [`PluginView`](crate::PluginView).
pub struct PluginContext {
    pub(super) host: Host,
    pub(super) name: String,
    pub(super) limits: PluginLimits,
    pub(super) memory: MemoryMeter,
    handles: Slab<Held>,
    call: Option<Call>,
}

impl PluginContext {
    pub(crate) fn new(host: Host, name: &str, limits: PluginLimits) -> Self {
        let memory = MemoryMeter::new(limits.memory_limit);
        Self { host, name: name.into(), limits, memory, handles: Slab::new(), call: None }
    }

    /// Makes it ready for a new instance.
    pub(super) fn reset(&mut self) {
        self.handles.clear();
        self.memory = MemoryMeter::new(self.limits.memory_limit);
    }

    pub(super) fn start_call(&mut self, transaction: Option<Id>) {
        self.call = Some(Call { transaction, allowance: self.limits.max_bytes });
    }

    /// Ends all that the plugin has left open. A load or ticket goes too, since the next call may
    /// read the database in another transaction.
    pub(super) fn end_call(&mut self) {
        self.call = None;
        for (_, held) in self.handles.iter_mut().filter(|(_, held)| !matches!(held, Held::Cache(_)))
        {
            if let Held::Transaction(transaction) = std::mem::replace(held, Held::Expired)
                && let Some(status) = transaction.status()
            {
                tracing::warn!("the plugin {:?} left a transaction open", self.name);
                // Its COMMIT may have run. It sends no more, so the fences need not stay.
                if status == Status::Prepared {
                    self.host.clear_all_of(&Owner::Plugin(self.name.clone()));
                }
                // It is open, so it cannot refuse.
                let _ = transaction.rollback();
            }
        }
    }

    fn call(&mut self) -> Result<&mut Call> {
        self.call.as_mut().context("a plugin can use its cache only inside `Plugin::call`")
    }

    /// The host's transaction that the call runs in.
    pub(super) fn host_transaction(&mut self) -> Result<Option<Id>> {
        Ok(self.call()?.transaction)
    }

    /// Charges the call for bytes that the cache will keep outside its own bounds.
    pub(super) fn spend(&mut self, bytes: usize) -> Result<Result<(), Error>> {
        let limit = self.limits.max_bytes;
        let call = self.call()?;
        Ok(call.allowance.checked_sub(bytes).map(|left| call.allowance = left).ok_or_else(|| {
            let message = format!(
                "the host lets one call stage {limit} bytes, its loads' keys and tags included; \
                 do the work in several calls"
            );
            Error::new(ErrorKind::Limit, message)
        }))
    }

    pub(super) fn hold<T: 'static>(&mut self, held: Held) -> Result<Resource<T>> {
        let handle = self.handles.insert(held);
        ensure!(self.handles.len() <= MAX_HANDLES, "it holds over {MAX_HANDLES} cache handles");
        Ok(Resource::new_own(handle as u32))
    }

    pub(super) fn held<T: 'static>(&self, handle: &Resource<T>) -> Result<&Held> {
        self.handles.get(handle.rep() as usize).context("the cache handle is unknown")
    }

    pub(super) fn release_handle<T: 'static>(&mut self, handle: &Resource<T>) -> Result<()> {
        self.handles
            .try_remove(handle.rep() as usize)
            .map(drop)
            .context("the cache handle is unknown")
    }
}

impl fmt::Debug for PluginContext {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("PluginContext").field("name", &self.name).finish_non_exhaustive()
    }
}
