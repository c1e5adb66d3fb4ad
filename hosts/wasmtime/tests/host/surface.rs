//! Runs scenario steps on the contract's operations, apart from those that only a host has.
//!
//! The host's tests and the test plugin both compile this file, each with its own `api`.

use std::collections::HashMap;
use std::time::Duration;

use unstale_conformance::{Action, Entry, KeyPart, Outcome, Predicate, Settings, Step, Tag};

use super::api::{self, Cache, CacheOptions, Error, ErrorKind, Lookup, TransactionOptions};

pub const DEFAULTS: CacheOptions =
    CacheOptions { max_entries: None, max_bytes: None, ttl: None, replica_lag: None, grace: None };

#[derive(Default)]
pub struct Names {
    pub caches: HashMap<String, Cache>,
    transactions: HashMap<String, std::rc::Rc<api::Transaction>>,
    savepoints: HashMap<String, api::Savepoint>,
    tickets: HashMap<String, api::Ticket>,
    loads: HashMap<String, api::Load>,
    /// A component cannot wait, so a waiter's call is made when its answer is asked for.
    waiters: HashMap<String, Action>,
}

impl Names {
    pub fn run(
        &mut self,
        step: &Step,
        open: impl FnOnce(&str, CacheOptions) -> Result<Cache, Error>,
    ) -> Outcome {
        let result = match &step.action {
            Action::Open { name, settings } => open(name, options(settings)).map(|cache| {
                self.caches.insert(name.clone(), cache);
                Outcome::Done
            }),
            action => self.act(action, step.inside.as_deref()),
        };
        result.unwrap_or_else(|error| {
            Outcome::Error(match error.kind {
                ErrorKind::Limit => "limit",
                ErrorKind::Transaction => "transaction",
                ErrorKind::Ticket => "ticket",
                ErrorKind::Cycle => "cycle",
                ErrorKind::Other => "other",
            })
        })
    }

    /// Runs `call` on the named handle, as the loader `inside` would.
    fn on<R>(&self, name: &str, inside: Option<&str>, call: impl FnOnce(&Cache) -> R) -> R {
        match inside {
            Some(load) => call(&self.loads[load].join(&self.caches[name])),
            None => call(&self.caches[name]),
        }
    }

    fn act(&mut self, action: &Action, inside: Option<&str>) -> Result<Outcome, Error> {
        match action {
            Action::Close { cache } => self.caches[cache].close(),
            Action::Get { on, key } => {
                return Ok(Outcome::Value(self.on(on, inside, |cache| cache.get(key))?.map(text)));
            }
            Action::Put { on, entry, value } => self.on(on, inside, |cache| {
                cache.put(&entry.key, value.as_bytes(), &tags(&entry.tags), ttl(entry))
            })?,
            Action::Invalidate { on, keys, tags: changed } => {
                self.on(on, inside, |cache| cache.invalidate(keys, &tags(changed)))?;
            }
            Action::InvalidateWhere { on, predicate } => {
                let predicate = match predicate.clone() {
                    Predicate::KeyPrefix(prefix) => api::Predicate::KeyPrefix(prefix),
                    Predicate::Value(value) => api::Predicate::ValueEquals(value.into()),
                };
                self.on(on, inside, |cache| cache.invalidate_where(&predicate))?;
            }
            Action::Clear { on } => self.on(on, inside, Cache::clear)?,
            Action::Stats { cache, counts } => {
                let stats = self.caches[cache].stats();
                return Ok(Outcome::Counts(
                    counts.iter().map(|name| count(&stats, name)).collect(),
                ));
            }
            Action::Ticket { cache, name } => {
                self.tickets.insert(name.clone(), self.on(cache, inside, Cache::ticket)?);
            }
            Action::Fill { cache, entry, value, ticket } => {
                let (ticket, tags) = (&self.tickets[ticket], tags(&entry.tags));
                let fill = |cache: &Cache| {
                    cache.fill(&entry.key, value.as_bytes(), ticket, &tags, ttl(entry))
                };
                return self.on(cache, inside, fill).map(Outcome::Filled);
            }
            Action::Begin { cache, name, read_only, snapshot } => {
                let flag = |is_set, flag| if is_set { flag } else { TransactionOptions::empty() };
                let options = flag(*read_only, TransactionOptions::READ_ONLY)
                    | flag(!snapshot, TransactionOptions::READ_COMMITTED);
                let transaction = self.on(cache, inside, |cache| cache.begin(options))?;
                self.join(transaction.into(), cache, name);
            }
            Action::Join { transaction, cache, name } => {
                self.join(self.transactions[transaction].clone(), cache, name);
            }
            Action::Savepoint { transaction, names } => {
                for name in names {
                    self.savepoints
                        .insert(name.clone(), self.transactions[transaction].savepoint()?);
                }
            }
            Action::Release { savepoint } => self.savepoints[savepoint].release()?,
            Action::RollbackTo { savepoint } => self.savepoints[savepoint].rollback()?,
            Action::Prepare { transaction, source } => {
                self.transactions[transaction].prepare(source.as_deref())?;
            }
            Action::Commit { transaction } => self.transactions[transaction].commit()?,
            Action::Rollback { transaction } => self.transactions[transaction].rollback()?,
            Action::Abandon { transaction } => self.transactions[transaction].abandon()?,
            Action::GetOrLoad { on, entry, value } => {
                return match self.look_up(on, inside, entry)? {
                    Lookup::Hit(value) => Ok(Outcome::Value(Some(text(value)))),
                    Lookup::Miss(load) => load.finish(value.as_bytes()).map(|_| Outcome::Loaded),
                };
            }
            Action::Load { on, entry, name } => {
                return Ok(match self.look_up(on, inside, entry)? {
                    Lookup::Hit(value) => Outcome::Value(Some(text(value))),
                    Lookup::Miss(load) => {
                        self.loads.insert(name.clone(), load);
                        Outcome::Loading
                    }
                });
            }
            Action::DependsOn { load, tags: added } => self.loads[load].depends_on(&tags(added))?,
            Action::Finish { load, value } => _ = self.loads[load].finish(value.as_bytes())?,
            Action::Fail { load } => drop(self.loads.remove(load).unwrap()),
            Action::Cancel { load } => self.loads[load].cancel(),
            Action::Wait { cache, entry, value, name } => {
                let (on, entry, value) = (cache.clone(), entry.clone(), value.clone());
                self.waiters.insert(name.clone(), Action::GetOrLoad { on, entry, value });
            }
            Action::Answer { waiter } => return self.act(&self.waiters[waiter].clone(), inside),
            Action::Open { .. } | Action::Advance(_) | Action::Feed { .. } => {
                panic!("the host runs {action:?}");
            }
        }
        Ok(Outcome::Done)
    }

    fn join(&mut self, transaction: std::rc::Rc<api::Transaction>, cache: &str, name: &str) {
        self.caches.insert(name.into(), transaction.join(&self.caches[cache]));
        self.transactions.insert(name.into(), transaction);
    }

    fn look_up(&self, on: &str, inside: Option<&str>, entry: &Entry) -> Result<Lookup, Error> {
        self.on(on, inside, |cache| cache.get_or_load(&entry.key, &tags(&entry.tags), ttl(entry)))
    }
}

pub fn milliseconds(span: Duration) -> u64 {
    span.as_millis().try_into().unwrap_or(u64::MAX)
}

fn ttl(entry: &Entry) -> Option<u64> {
    entry.ttl.map(milliseconds)
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

fn options(settings: &Settings) -> CacheOptions {
    CacheOptions {
        max_entries: settings.max_entries,
        ttl: settings.ttl.map(milliseconds),
        replica_lag: settings.replica_lag.map(milliseconds),
        ..DEFAULTS
    }
}

pub fn tags(tags: &[Tag]) -> Vec<api::Tag> {
    let part = |part| match part {
        KeyPart::Integer(number) => api::KeyPart::Integer(number),
        KeyPart::Text(text) => api::KeyPart::Text(text),
        KeyPart::Bytes(bytes) => api::KeyPart::Bytes(bytes),
        KeyPart::Float(number) => api::KeyPart::Float(number),
    };
    let tag = |tag| match tag {
        Tag::Named(name) => api::Tag::Named(name),
        Tag::Table(name) => api::Tag::Table(name),
        Tag::Row(table, key) => {
            api::Tag::Row(api::Row { table, key: key.into_iter().map(part).collect() })
        }
    };
    tags.iter().cloned().map(tag).collect()
}

fn count(stats: &api::Stats, name: &str) -> Option<u64> {
    Some(match name {
        "hits" => stats.hits,
        "misses" => stats.misses,
        "loads" => stats.loads,
        "rejected-fills" => stats.rejected_fills,
        "evictions" => stats.evictions,
        "invalidations" => stats.invalidations,
        "bypassed" => stats.bypassed,
        "own-skips" => stats.own_skips,
        "gaps" => stats.gaps,
        "entries" => stats.entries,
        "feed-lag" => stats.feed_lag?,
        _ => panic!("unknown statistic {name}"),
    })
}
