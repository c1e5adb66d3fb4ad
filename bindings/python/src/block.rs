//! A transaction, or a savepoint in one, as `unstale._block` and the handles drive it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use unstale::raw::core::{Changes, Savepoint, TransactionOptions};
use unstale::raw::{Clock, CoreTransaction, Owner, Scope};

use crate::cache::BaseCache;
use crate::context::{Context, Token};
use crate::errors::OrRaise;
use crate::feed::Announcement;
use crate::gil;
use crate::tags::PyTag;
use crate::transaction::Transaction;

/// These locks are taken with the GIL and released before any Python code runs, so none waits.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Shared {
    owner: Owner,
    /// The caches that it has staged work for. They must not be collected before it ends.
    caches: Mutex<Vec<Py<BaseCache>>>,
    /// Its staged predicates, which the core holds inside closures that the collector cannot see.
    predicates: Mutex<Vec<Weak<Py<PyAny>>>>,
    /// An `unstale._session.Session`, if there is a connection.
    session: Option<Py<PyAny>>,
    has_put: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// From `begin`: not ambient, and ended by the application.
    Explicit,
    /// The database commits when the outermost block ends.
    Deferred,
    /// The database commits somewhere inside.
    Eager,
}

/// A transaction, or a savepoint in one.
#[pyclass(frozen, module = "unstale._native")]
pub(crate) struct Block {
    shared: Arc<Shared>,
    kind: Kind,
    savepoint: Option<Savepoint>,
    /// The ambient block when this one began. A savepoint's transaction is among its ancestors.
    parent: Option<Py<Block>>,
    closed: AtomicBool,
    token: Mutex<Option<Token>>,
}

impl Block {
    fn begin(
        cache: &BaseCache,
        options: TransactionOptions,
        scope: Scope<'_>,
        session: Option<Py<PyAny>>,
    ) -> PyResult<Arc<Shared>> {
        let owner = cache.state()?.engine.begin(options, scope);
        Ok(Arc::new(Shared {
            owner,
            caches: Mutex::default(),
            predicates: Mutex::default(),
            session,
            has_put: false.into(),
        }))
    }

    fn new(
        shared: Arc<Shared>,
        kind: Kind,
        savepoint: Option<Savepoint>,
        parent: Option<Py<Self>>,
    ) -> Self {
        Self { shared, kind, savepoint, parent, closed: false.into(), token: Mutex::default() }
    }

    pub(crate) fn explicit(
        cache: &Bound<'_, BaseCache>,
        options: TransactionOptions,
    ) -> PyResult<Py<Self>> {
        let context = Context::ambient(cache.py());
        let shared = Self::begin(
            cache.get(),
            options,
            Scope { transaction: None, load: context.load() },
            None,
        )?;
        Py::new(cache.py(), Self::new(shared, Kind::Explicit, None, None))
    }

    fn enter<'py>(
        py: Python<'py>,
        context: &Context<'py>,
        shared: Arc<Shared>,
        eager: bool,
        savepoint: Option<Savepoint>,
    ) -> PyResult<Bound<'py, Self>> {
        let kind = if eager { Kind::Eager } else { Kind::Deferred };
        let parent = context.writing_block().cloned().map(Bound::unbind);
        let block = Bound::new(py, Self::new(shared, kind, savepoint, parent))?;
        let token = context.enter_block(&block)?;
        *lock(&block.get().token) = Some(token);
        Ok(block)
    }

    pub(crate) fn core(&self) -> PyResult<&CoreTransaction> {
        self.shared.owner.core().or_raise()
    }

    pub(crate) fn is_explicit(&self) -> bool {
        self.kind == Kind::Explicit
    }

    pub(crate) fn nearest_open<'py>(block: &Bound<'py, Self>) -> Option<Bound<'py, Self>> {
        let parent =
            |block: &Bound<'py, Self>| Some(block.get().parent.as_ref()?.bind(block.py()).clone());
        std::iter::successors(Some(block.clone()), parent).find(|block| block.get().is_open())
    }

    /// The transaction, to stage work for `cache`.
    pub(crate) fn staging(&self, cache: &Bound<'_, BaseCache>) -> PyResult<CoreTransaction> {
        let transaction = self.core()?;
        let mut caches = lock(&self.shared.caches);
        if !caches.iter().any(|known| known.is(cache)) {
            caches.push(cache.clone().unbind());
        }
        drop(caches);
        // Under another task's savepoint, a rollback may or may not undo this task's SQL.
        let is_eager =
            self.kind == Kind::Eager || (self.kind == Kind::Deferred && !self.is_innermost());
        Ok(if is_eager { transaction.eager() } else { transaction.clone() })
    }

    pub(crate) fn note_put(&self) {
        self.shared.has_put.store(true, Relaxed);
    }

    pub(crate) fn note_predicate(&self, predicate: &Arc<Py<PyAny>>) {
        lock(&self.shared.predicates).push(Arc::downgrade(predicate));
    }

    fn end(&self, how: fn(&CoreTransaction, &Clock) -> Result<(), unstale::Error>) -> PyResult<()> {
        let transaction = self.core()?;
        let ended = gil::sharing(|| how(transaction, self.shared.owner.clock()));
        let caches = std::mem::take(&mut *lock(&self.shared.caches));
        drop(caches);
        ended.or_raise()
    }

    fn end_savepoint(
        &self,
        how: fn(&CoreTransaction, Savepoint) -> Result<(), unstale::Error>,
    ) -> PyResult<()> {
        self.closed.store(true, Relaxed);
        self.savepoint.map_or(Ok(()), |savepoint| how(self.core()?, savepoint).or_raise())
    }
}

#[pymethods]
impl Block {
    /// The innermost open block of the caller.
    #[staticmethod]
    fn current(py: Python<'_>) -> Option<Bound<'_, Self>> {
        Context::ambient(py).writing_block().cloned()
    }

    /// Begins a transaction and makes it ambient. Without a session, it is eager.
    #[staticmethod]
    #[pyo3(signature = (cache, session, read_only, snapshot, joined, publishes))]
    fn open<'py>(
        cache: &Bound<'py, BaseCache>,
        session: Option<Py<PyAny>>,
        read_only: bool,
        snapshot: bool,
        joined: bool,
        publishes: bool,
    ) -> PyResult<Bound<'py, Self>> {
        let (context, eager) = (Context::ambient(cache.py()), session.is_none());
        let options = TransactionOptions { read_only, snapshot, joined, publishes };
        let shared = Self::begin(cache.get(), options, context.scope()?, session)?;
        Self::enter(cache.py(), &context, shared, eager, None)
    }

    /// Begins the transaction of an ORM's connection. It stages something for every write, so it
    /// is read-only until then.
    #[staticmethod]
    fn for_orm(cache: &BaseCache, joined: bool) -> PyResult<Self> {
        let options =
            TransactionOptions { read_only: true, snapshot: false, joined, publishes: true };
        Ok(Self::new(
            Self::begin(cache, options, Scope::default(), None)?,
            Kind::Explicit,
            None,
            None,
        ))
    }

    /// Opens a savepoint in this transaction, which stays as ambient as it is.
    fn savepoint(&self) -> PyResult<Self> {
        let savepoint = self.core()?.savepoint().or_raise()?;
        Ok(Self::new(Arc::clone(&self.shared), self.kind, Some(savepoint), None))
    }

    /// Stages the invalidation of `tags`, or with none of everything, in each of `caches`.
    fn stage(
        &self,
        caches: Vec<Bound<'_, BaseCache>>,
        tags: Option<Vec<Bound<'_, PyTag>>>,
        eager: bool,
    ) -> PyResult<()> {
        let mut changes = if tags.is_some() { Changes::new() } else { Changes::everything() };
        tags.iter().flatten().for_each(|tag| changes.push(tag.get().0.clone()));
        caches.iter().try_for_each(|cache| {
            let transaction = self.staging(cache)?;
            let transaction = if eager { transaction.eager() } else { transaction };
            cache.get().state()?.engine.invalidate(&changes, Some(&transaction)).or_raise()
        })
    }

    fn set_snapshot(&self, snapshot: bool) -> PyResult<()> {
        self.core().map(|transaction| transaction.set_snapshot(snapshot))
    }

    /// Opens a savepoint in this block and makes it ambient.
    fn nest<'py>(&self, py: Python<'py>, eager: bool) -> PyResult<Bound<'py, Self>> {
        if !self.is_innermost() {
            return Err(unstale::Error::SavepointOrder).or_raise();
        }
        let savepoint = self.core()?.savepoint().or_raise()?;
        Self::enter(py, &Context::ambient(py), Arc::clone(&self.shared), eager, Some(savepoint))
    }

    /// Stops being ambient. Tasks that were started inside stay in it until it ends.
    fn leave(&self, py: Python<'_>) {
        let token = lock(&self.token).take();
        token.into_iter().for_each(|token| token.reset(py));
    }

    /// What the `with` statement binds.
    fn handle(this: Py<Self>, cache: Py<BaseCache>) -> Transaction {
        Transaction::new(cache, this)
    }

    /// The nearest open block around this one.
    #[getter]
    fn parent<'py>(&self, py: Python<'py>) -> Option<Bound<'py, Self>> {
        Self::nearest_open(self.parent.as_ref()?.bind(py))
    }

    #[getter]
    pub(crate) fn session<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyAny>> {
        self.shared.session.as_ref().map(|session| session.bind(py).clone())
    }

    /// False once it or its transaction has ended, and in a forked child.
    #[getter]
    pub(crate) fn is_open(&self) -> bool {
        !self.closed.load(Relaxed) && self.shared.owner.core().is_ok_and(CoreTransaction::is_open)
    }

    /// Whether no later savepoint is open.
    #[getter]
    fn is_innermost(&self) -> bool {
        self.shared.owner.core().is_ok_and(|transaction| transaction.innermost() == self.savepoint)
    }

    #[getter]
    fn has_staged(&self) -> PyResult<bool> {
        Ok(self.core()?.has_staged())
    }

    /// Whether a put has ever been staged in it.
    #[getter]
    fn has_put(&self) -> bool {
        self.shared.has_put.load(Relaxed)
    }

    fn release(&self) -> PyResult<()> {
        self.end_savepoint(CoreTransaction::release)
    }

    fn rollback_to(&self) -> PyResult<()> {
        self.end_savepoint(CoreTransaction::rollback_to)
    }

    pub(crate) fn prepare(&self, source_id: Option<&str>) -> PyResult<Option<Announcement>> {
        let receipts = self.core()?.announce(source_id).or_raise()?;
        Ok(unstale::raw::Announcement::new(receipts).map(Announcement))
    }

    pub(crate) fn commit(&self) -> PyResult<()> {
        self.end(CoreTransaction::commit)
    }

    pub(crate) fn rollback(&self) -> PyResult<()> {
        self.end(CoreTransaction::rollback)
    }

    pub(crate) fn abandon(&self) -> PyResult<()> {
        self.end(CoreTransaction::abandon)
    }

    fn invalidate_staged(&self) -> PyResult<()> {
        self.end(CoreTransaction::invalidate_staged)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.parent)?;
        visit.call(lock(&self.token).as_ref().map(|token| &token.0))?;
        // The blocks of one transaction hold each shared reference once between them.
        if self.savepoint.is_some() {
            return Ok(());
        }
        visit.call(&self.shared.session)?;
        for predicate in lock(&self.shared.predicates).iter().filter_map(Weak::upgrade) {
            visit.call(&*predicate)?;
        }
        for cache in lock(&self.shared.caches).iter() {
            visit.call(cache)?;
            if let (Ok(transaction), Some(state)) = (self.shared.owner.core(), cache.get().opened())
            {
                transaction.visit(state.engine.core(), |value| visit.call(&value.object))?;
            }
        }
        Ok(())
    }

    fn __clear__(&self) {
        if let Ok(transaction) = self.shared.owner.core()
            && self.savepoint.is_none()
        {
            transaction.discard(self.shared.owner.clock());
        }
    }
}
