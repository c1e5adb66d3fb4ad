//! Running loaders, and the thread's record of which one is running.

use std::future::{Future, poll_fn};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use unstale_core::{Error, Refusal, Tag, Writes};

use crate::raw::{Caller, CoreTransaction, Load, Loading, Scope, Turn};
use crate::{Cache, EntryOptions, Value};

struct Frame {
    load: Load,
    no_writes: AtomicBool,
}

// Set while a loader runs, or while its future is polled.
scoped_tls::scoped_thread_local!(static FRAME: Frame);

#[inline]
pub(crate) fn in_loader() -> bool {
    FRAME.is_set()
}

/// Runs `call` in the scope of `transaction` and of the loader that is running on this thread.
pub(crate) fn scoped<R>(
    transaction: Option<&CoreTransaction>,
    call: impl FnOnce(Scope<'_>) -> R,
) -> R {
    if in_loader() {
        FRAME.with(|frame| call(Scope { transaction, load: Some(&frame.load) }))
    } else {
        call(Scope { transaction, load: None })
    }
}

/// Inside a loader, adds tags that are known only after reading. Elsewhere it does nothing.
///
/// Like a nested read, it must be called on the loader's own thread or in its own future.
pub fn depends_on(tags: impl IntoIterator<Item = Tag>) -> Result<(), Error> {
    let tags = Vec::from_iter(tags);
    scoped(None, |scope| scope.load.map_or(Ok(()), |load| load.depends_on(&tags)))
}

/// Inside a transaction's loader, after its last read: says that the connection has been asked and
/// has written nothing, so that the value can be stored although the transaction is not read-only.
pub fn confirm_no_writes() {
    if in_loader() {
        FRAME.with(|frame| frame.no_writes.store(true, Relaxed));
    }
}

impl Frame {
    fn new<V: Value>(loading: &Loading<V>) -> Self {
        Self { load: loading.load().clone(), no_writes: AtomicBool::new(false) }
    }
}

impl<V: Value> Cache<V> {
    pub(crate) fn load_blocking<E: From<Error>>(
        &self,
        transaction: Option<&CoreTransaction>,
        key: &str,
        options: EntryOptions,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        let mut caller = Caller::blocking();
        loop {
            match self.next_turn(transaction, key, &options, &caller)? {
                Turn::Hit(value) => return Ok(value),
                Turn::Wait(waiter) => caller.waited(waiter.block(waiter.limit())),
                Turn::Load(loading) => {
                    let frame = Frame::new(&loading);
                    let value = FRAME.set(&frame, loader)?;
                    return Ok(self.finish(loading, &frame, value, &options)?);
                }
            }
        }
    }

    pub(crate) async fn load_async<E: From<Error>, F: Future<Output = Result<V, E>>>(
        &self,
        transaction: Option<&CoreTransaction>,
        key: &str,
        options: EntryOptions,
        loader: impl FnOnce() -> F,
    ) -> Result<V, E> {
        let mut caller = Caller::asynchronous();
        loop {
            match self.next_turn(transaction, key, &options, &caller)? {
                Turn::Hit(value) => return Ok(value),
                Turn::Wait(waiter) => caller.waited(waiter.finished().await),
                Turn::Load(loading) => {
                    let frame = Frame::new(&loading);
                    let mut future = pin!(FRAME.set(&frame, loader));
                    let value =
                        poll_fn(|task| FRAME.set(&frame, || future.as_mut().poll(task))).await?;
                    return Ok(self.finish(loading, &frame, value, &options)?);
                }
            }
        }
    }

    fn next_turn(
        &self,
        transaction: Option<&CoreTransaction>,
        key: &str,
        options: &EntryOptions,
        caller: &Caller,
    ) -> Result<Turn<V>, Error> {
        let engine = self.engine();
        scoped(transaction, |scope| match engine.read(key, scope)? {
            Ok(value) => Ok(Turn::Hit(value)),
            Err(miss) => engine.after_miss(key, &options.tags, miss, scope, caller),
        })
    }

    fn finish(
        &self,
        loading: Loading<V>,
        frame: &Frame,
        value: V,
        options: &EntryOptions,
    ) -> Result<V, Error> {
        let writes = if frame.no_writes.load(Relaxed) { Writes::None } else { Writes::Possible };
        let mut item = self.item(frame.load.key(), value.clone(), options);
        item.tags = &[];
        if loading.finish(item, writes)? == Err(Refusal::OtherCache)
            && let Some(warning) = self.engine().other_cache_warning()
        {
            tracing::warn!("{warning}");
        }
        Ok(value)
    }
}
