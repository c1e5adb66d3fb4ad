use unstale_core::Error;

use super::fork::Process;
use super::{Clock, CoreTransaction};

/// Owns a transaction, and discards it when dropped.
pub struct Owner {
    transaction: CoreTransaction,
    clock: Clock,
    process: Process,
}

impl Owner {
    pub(super) fn new(transaction: CoreTransaction, clock: Clock) -> Self {
        Self { transaction, clock, process: Process::current() }
    }

    /// The transaction. To a forked child it has ended: it is the parent's to finish.
    pub fn core(&self) -> Result<&CoreTransaction, Error> {
        if self.process.is_current() { Ok(&self.transaction) } else { Err(Error::Finished) }
    }

    /// The clock to end it by.
    pub fn clock(&self) -> &Clock {
        &self.clock
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        match self.core() {
            Ok(transaction) => transaction.discard(&self.clock),
            Err(_) => std::mem::forget(self.transaction.clone()),
        }
    }
}
