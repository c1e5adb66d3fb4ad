//! A transaction, or a savepoint in one.

use std::rc::Rc;

use napi::Result;
use napi::bindgen_prelude::External;
use napi_derive::napi;
use unstale::Error;
use unstale::raw::core::{Savepoint, TransactionOptions};
use unstale::raw::{Announcement, CoreTransaction, Owner, Scope};

use crate::errors::OrThrow;
use crate::predicate::{Judge, judged_by};
use crate::read::Reading;
use crate::store::Store;

#[napi]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// From `begin`: not ambient, and ended by the application.
    Explicit,
    /// The database commits when the outermost block ends.
    Deferred,
    /// The database may keep its work whatever becomes of the block.
    Eager,
}

#[napi]
pub enum Ending {
    Commit,
    Rollback,
    Abandon,
    Invalidate,
}

pub struct Block {
    owner: Rc<Owner>,
    kind: Kind,
    savepoint: Option<Savepoint>,
}

impl Block {
    fn core(&self) -> Result<&CoreTransaction> {
        self.owner.core().or_throw()
    }

    fn is_innermost(&self) -> bool {
        self.core().is_ok_and(|transaction| transaction.innermost() == self.savepoint)
    }
}

pub(crate) fn scope<'a>(
    block: Option<&'a External<Block>>,
    reading: Option<&'a External<Reading>>,
) -> Result<Scope<'a>> {
    let transaction = block.map(|block| block.core()).transpose()?;
    Ok(Scope { transaction, load: reading.map(|reading| &reading.load) })
}

/// The transaction that `block` stages its work in.
pub(crate) fn staging(block: Option<&External<Block>>) -> Result<Option<CoreTransaction>> {
    let Some(block) = block else { return Ok(None) };
    // Under another task's savepoint, a rollback may or may not undo this task's SQL.
    let is_eager =
        block.kind == Kind::Eager || (block.kind == Kind::Deferred && !block.is_innermost());
    Ok(Some(if is_eager { block.core()?.eager() } else { block.core()?.clone() }))
}

#[napi(object, object_to_js = false)]
pub struct Traits {
    pub kind: Kind,
    pub read_only: bool,
    pub snapshot: bool,
    pub joined: bool,
    pub publishes: bool,
}

#[napi(catch_unwind)]
pub fn begin(
    store: &External<Store>,
    traits: Traits,
    enclosing: Option<&External<Block>>,
    reading: Option<&External<Reading>>,
) -> Result<External<Block>> {
    let Traits { kind, read_only, snapshot, joined, publishes } = traits;
    let options = TransactionOptions { read_only, snapshot, joined, publishes };
    let owner = Rc::new(store.engine.begin(options, scope(enclosing, reading)?));
    Ok(External::new(Block { owner, kind, savepoint: None }))
}

/// Opens a savepoint.
#[napi(catch_unwind)]
pub fn nest(outer: &External<Block>, kind: Kind) -> Result<External<Block>> {
    if kind != Kind::Explicit && !outer.is_innermost() {
        return Err(Error::SavepointOrder).or_throw();
    }
    let savepoint = Some(outer.core()?.savepoint().or_throw()?);
    Ok(External::new(Block { owner: Rc::clone(&outer.owner), kind, savepoint }))
}

#[napi(catch_unwind)]
pub fn is_innermost(block: &External<Block>) -> bool {
    block.is_innermost()
}

#[napi(catch_unwind)]
pub fn has_staged(block: &External<Block>) -> Result<bool> {
    Ok(block.core()?.has_staged())
}

#[napi(catch_unwind)]
pub fn set_snapshot(block: &External<Block>, snapshot: bool) -> Result<()> {
    block.core().map(|transaction| transaction.set_snapshot(snapshot))
}

#[napi(catch_unwind)]
pub fn prepare(
    block: &External<Block>,
    source_id: Option<String>,
) -> Result<Option<External<Announcement>>> {
    let receipts = block.core()?.announce(source_id.as_deref()).or_throw()?;
    Ok(Announcement::new(receipts).map(External::new))
}

/// Ends a transaction. A savepoint is undone by a rollback, and released by any other ending.
#[napi(catch_unwind)]
pub fn end(block: &External<Block>, ending: Ending, judge: Option<Judge>) -> Result<()> {
    let (transaction, clock) = (block.core()?, block.owner.clock());
    let end = || match (block.savepoint, ending) {
        (Some(savepoint), Ending::Rollback) => transaction.rollback_to(savepoint),
        (Some(savepoint), _) => transaction.release(savepoint),
        (None, Ending::Commit) => transaction.commit(clock),
        (None, Ending::Rollback) => transaction.rollback(clock),
        (None, Ending::Abandon) => transaction.abandon(clock),
        (None, Ending::Invalidate) => transaction.invalidate_staged(clock),
    };
    judged_by(judge, end).or_throw()
}
