//! `unstale:cache/caching` as a plugin imports it: each call goes to one of its own caches.

use unstale::raw::core::limits::MAX_TEXT_BYTES;
use wasmtime::component::Resource;
use wasmtime::{Result, bail};

use super::context::{Held, PluginContext};
use crate::state::{Id, Owner};
use crate::types::{Size, wit};
use crate::{
    Cache, CacheOptions, Error, ErrorKind, Lookup, Milliseconds, Predicate, Stats, Tag,
    TransactionOptions,
};

/// The outer error is a trap, and the inner one is for the plugin.
type Answer<T = ()> = Result<Result<T, wit::Error>>;

impl From<Error> for wit::Error {
    fn from(Error { kind, message }: Error) -> Self {
        Self { kind, message }
    }
}

/// Unwraps a result, or answers the plugin with its error.
macro_rules! accepted {
    ($result:expr) => {
        match $result {
            Ok(value) => value,
            Err(error) => return Ok(Err(error.into())),
        }
    };
}

/// What a handle stands for, or an answer that it has expired.
macro_rules! live {
    ($context:expr, $kind:ident, $handle:expr) => {
        match $context.held(&$handle)? {
            Held::$kind(held) => held,
            _ => return Ok(Err(expired())),
        }
    };
}

fn expired() -> wit::Error {
    let message = "the handle is from an earlier call; only caches last from one call to the next";
    Error::new(ErrorKind::Transaction, message).into()
}

fn answer<T>(result: Result<T, Error>) -> Answer<T> {
    Ok(result.map_err(Into::into))
}

impl PluginContext {
    fn plain_cache(&self, handle: &Resource<wit::Cache>) -> Result<&Cache> {
        let Held::Cache(cache) = self.held(handle)? else { bail!("the handle is not a cache") };
        Ok(cache)
    }

    /// The handle's cache, in the host's transaction if the call runs in one.
    fn cache(&mut self, handle: &Resource<wit::Cache>) -> Result<Cache> {
        let transaction = self.host_transaction()?;
        let cache = self.plain_cache(handle)?;
        Ok(match transaction.filter(|_| cache.scope.transaction.is_none()) {
            Some(transaction) => cache.in_transaction(transaction),
            None => cache.clone(),
        })
    }

    fn spend_if_staged(&mut self, cache: &Cache, bytes: usize) -> Result<Result<(), Error>> {
        self.spend(if cache.scope.transaction.is_some() { bytes } else { 0 })
    }

    /// Whether an invalidation can go through as it is. If not it widens, since none is refused.
    fn can_invalidate(&mut self, cache: &Cache, bytes: usize) -> Result<bool> {
        Ok(bytes <= self.limits.max_bytes && self.spend_if_staged(cache, bytes)?.is_ok())
    }

    fn check_entry(&self, bytes: usize) -> Result<(), Error> {
        let limit = self.limits.max_bytes;
        if bytes <= limit {
            return Ok(());
        }
        let message = format!(
            "the entry takes {bytes} bytes and the host's limit for this plugin is {limit}; \
             cache it in parts"
        );
        Err(Error::new(ErrorKind::Limit, message))
    }
}

impl wit::Host for PluginContext {}

impl wit::HostCache for PluginContext {
    fn open(&mut self, name: String, mut options: CacheOptions) -> Answer<Resource<wit::Cache>> {
        let (max_entries, max_bytes) = (self.limits.max_entries, self.limits.max_bytes as u64);
        options.max_entries = Some(options.max_entries.unwrap_or(10_000).min(max_entries));
        options.max_bytes = Some(options.max_bytes.unwrap_or(max_bytes).min(max_bytes));
        if name.len() > MAX_TEXT_BYTES {
            let message = format!("a cache's name takes at most {MAX_TEXT_BYTES} bytes");
            return answer(Err(Error::new(ErrorKind::Limit, message)));
        }
        let max_caches = self.limits.max_caches;
        let Some(cache) =
            self.host.open_for(Owner::Plugin(self.name.clone()), &name, options, max_caches)
        else {
            let message =
                format!("the host lets this plugin have {max_caches} caches; close and drop one");
            return answer(Err(Error::new(ErrorKind::Limit, message)));
        };
        self.hold(Held::Cache(cache)).map(Ok)
    }

    fn get(&mut self, cache: Resource<wit::Cache>, key: String) -> Answer<Option<Vec<u8>>> {
        answer(self.cache(&cache)?.get(&key))
    }

    fn get_or_load(
        &mut self,
        cache: Resource<wit::Cache>,
        key: String,
        tags: Vec<Tag>,
        ttl: Option<Milliseconds>,
    ) -> Answer<wit::Lookup> {
        let bytes = key.size() + tags.size();
        accepted!(self.check_entry(bytes));
        Ok(Ok(match accepted!(self.cache(&cache)?.get_or_load(&key, &tags, ttl)) {
            Lookup::Hit(value) => wit::Lookup::Hit(value),
            Lookup::Miss(load) => {
                accepted!(self.spend(bytes)?);
                wit::Lookup::Miss(self.hold(Held::Load(load))?)
            }
        }))
    }

    fn ticket(&mut self, cache: Resource<wit::Cache>) -> Answer<Resource<wit::Ticket>> {
        let ticket = accepted!(self.cache(&cache)?.ticket());
        self.hold(Held::Ticket(ticket)).map(Ok)
    }

    fn fill(
        &mut self,
        cache: Resource<wit::Cache>,
        key: String,
        value: Vec<u8>,
        ticket: Resource<wit::Ticket>,
        tags: Vec<Tag>,
        ttl: Option<Milliseconds>,
    ) -> Answer<bool> {
        accepted!(self.check_entry(key.size() + value.len() + tags.size()));
        let cache = self.cache(&cache)?;
        answer(cache.fill(&key, &value, live!(self, Ticket, ticket), &tags, ttl))
    }

    fn put(
        &mut self,
        cache: Resource<wit::Cache>,
        key: String,
        value: Vec<u8>,
        tags: Vec<Tag>,
        ttl: Option<Milliseconds>,
    ) -> Answer {
        let (cache, bytes) = (self.cache(&cache)?, key.size() + value.len() + tags.size());
        accepted!(self.check_entry(bytes));
        accepted!(self.spend_if_staged(&cache, bytes)?);
        answer(cache.put(&key, &value, &tags, ttl))
    }

    fn invalidate(
        &mut self,
        cache: Resource<wit::Cache>,
        keys: Vec<String>,
        tags: Vec<Tag>,
    ) -> Answer {
        let cache = self.cache(&cache)?;
        let fits = self.can_invalidate(&cache, keys.size() + tags.size())?;
        answer(if fits { cache.invalidate(&keys, &tags) } else { cache.clear() })
    }

    fn invalidate_where(&mut self, cache: Resource<wit::Cache>, predicate: Predicate) -> Answer {
        let cache = self.cache(&cache)?;
        let fits = self.can_invalidate(&cache, predicate.size())?;
        answer(if fits { cache.invalidate_where(&predicate) } else { cache.clear() })
    }

    fn clear(&mut self, cache: Resource<wit::Cache>) -> Answer {
        answer(self.cache(&cache)?.clear())
    }

    fn begin(
        &mut self,
        cache: Resource<wit::Cache>,
        options: TransactionOptions,
    ) -> Answer<Resource<wit::Transaction>> {
        // Its commit would publish what the host's transaction has yet to commit.
        if self.host_transaction()?.is_some() {
            let message =
                "this call runs in the host's transaction, which all its cache calls join";
            return answer(Err(Error::new(ErrorKind::Transaction, message)));
        }
        let transaction = accepted!(self.plain_cache(&cache)?.begin(options));
        self.hold(Held::Transaction(transaction)).map(Ok)
    }

    fn stats(&mut self, cache: Resource<wit::Cache>) -> Result<Stats> {
        Ok(self.plain_cache(&cache)?.stats())
    }

    fn close(&mut self, cache: Resource<wit::Cache>) -> Result<()> {
        self.plain_cache(&cache).map(Cache::close)
    }

    fn drop(&mut self, cache: Resource<wit::Cache>) -> Result<()> {
        self.release_handle(&cache)
    }
}

impl wit::HostTransaction for PluginContext {
    fn join(
        &mut self,
        transaction: Resource<wit::Transaction>,
        cache: Resource<wit::Cache>,
    ) -> Result<Resource<wit::Cache>> {
        let joined = match self.held(&transaction)? {
            Held::Transaction(transaction) => transaction.join(self.plain_cache(&cache)?),
            // An id that no transaction has reads as one that has ended.
            _ => self.plain_cache(&cache)?.in_transaction(Id::new()),
        };
        self.hold(Held::Cache(joined))
    }

    fn savepoint(
        &mut self,
        transaction: Resource<wit::Transaction>,
    ) -> Answer<Resource<wit::Savepoint>> {
        let savepoint = accepted!(live!(self, Transaction, transaction).savepoint());
        self.hold(Held::Savepoint(savepoint)).map(Ok)
    }

    fn prepare(
        &mut self,
        transaction: Resource<wit::Transaction>,
        source_id: Option<String>,
    ) -> Answer {
        let source_id = source_id.filter(|id| matches!(self.spend(id.len()), Ok(Ok(()))));
        answer(live!(self, Transaction, transaction).prepare(source_id.as_deref()))
    }

    fn commit(&mut self, transaction: Resource<wit::Transaction>) -> Answer {
        answer(live!(self, Transaction, transaction).commit())
    }

    fn rollback(&mut self, transaction: Resource<wit::Transaction>) -> Answer {
        answer(live!(self, Transaction, transaction).rollback())
    }

    fn abandon(&mut self, transaction: Resource<wit::Transaction>) -> Answer {
        answer(live!(self, Transaction, transaction).abandon())
    }

    fn drop(&mut self, transaction: Resource<wit::Transaction>) -> Result<()> {
        self.release_handle(&transaction)
    }
}

impl wit::HostSavepoint for PluginContext {
    fn release(&mut self, savepoint: Resource<wit::Savepoint>) -> Answer {
        answer(live!(self, Savepoint, savepoint).release())
    }

    fn rollback(&mut self, savepoint: Resource<wit::Savepoint>) -> Answer {
        answer(live!(self, Savepoint, savepoint).rollback())
    }

    fn drop(&mut self, savepoint: Resource<wit::Savepoint>) -> Result<()> {
        self.release_handle(&savepoint)
    }
}

impl wit::HostTicket for PluginContext {
    fn drop(&mut self, ticket: Resource<wit::Ticket>) -> Result<()> {
        self.release_handle(&ticket)
    }
}

impl wit::HostLoad for PluginContext {
    fn join(
        &mut self,
        load: Resource<wit::Load>,
        cache: Resource<wit::Cache>,
    ) -> Result<Resource<wit::Cache>> {
        let joined = match self.held(&load)? {
            Held::Load(load) => load.join(self.plain_cache(&cache)?),
            _ => self.plain_cache(&cache)?.clone(),
        };
        self.hold(Held::Cache(joined))
    }

    fn depends_on(&mut self, load: Resource<wit::Load>, tags: Vec<Tag>) -> Answer {
        let allowed = self.spend(tags.size())?;
        let load = live!(self, Load, load);
        answer(allowed.inspect_err(|_| load.spoil()).and_then(|()| load.depends_on(&tags)))
    }

    fn finish(&mut self, load: Resource<wit::Load>, value: Vec<u8>) -> Answer<bool> {
        let load = live!(self, Load, load);
        let allowed = self.check_entry(value.len());
        answer(allowed.inspect_err(|_| load.cancel()).and_then(|()| load.finish(&value)))
    }

    fn cancel(&mut self, load: Resource<wit::Load>) -> Result<()> {
        if let Held::Load(load) = self.held(&load)? {
            load.cancel();
        }
        Ok(())
    }

    fn drop(&mut self, load: Resource<wit::Load>) -> Result<()> {
        self.release_handle(&load)
    }
}
