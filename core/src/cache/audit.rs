//! Looking into entries: `explain`, and the audit of hits against their loaders.

use alloc::string::String;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use super::Cache;
use crate::revision::Revision;
use crate::shard::{Entry, Origin, Shard};
use crate::{Changes, Clock, Locks, RwLock, Tag, Time, Value};

/// While a feed is down, further disputes are dropped. The audit samples anyway.
const MAX_DISPUTES: usize = 1_000;

/// What is known about a stored entry, apart from its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// Its key.
    pub key: String,
    /// Its own tags, and those of the entries that its loader read.
    pub tags: Vec<Tag>,
    /// The keys that its loader read.
    pub reads: Vec<String>,
    /// How long ago it was stored.
    pub age: Duration,
    /// How long it has left, if it expires.
    pub expires_in: Option<Duration>,
    /// How it was stored.
    pub origin: Origin,
}

/// Names one stored version of an entry whose loader is being run again.
#[derive(Clone, Debug)]
pub struct Audit {
    key: String,
    version: (Revision, Time),
}

impl<V: Value, L: Locks> Cache<V, L> {
    /// Describes the entry that a read outside any transaction would be served.
    pub fn explain(&self, key: &str, clock: &impl Clock) -> Option<Explanation> {
        let now = clock.now();
        self.with_entry(key, now, |shard, entry| explanation(shard, entry, now))
    }

    /// The value that a hit would get, to compare with what its loader returns from now on.
    pub fn start_audit(&self, key: &str, clock: &impl Clock) -> Option<(V, Audit)> {
        self.with_entry(key, clock.now(), |_, entry| {
            (entry.value.clone(), Audit { key: key.into(), version: version(entry) })
        })
    }

    /// Reports that the loader returned something else. A change that is still on its way through
    /// a feed could explain that, so the verdict comes from [`verdicts`](Self::verdicts).
    pub fn dispute(&self, audit: Audit, clock: &impl Clock) {
        let now = clock.now();
        let mut disputes = self.disputes.write();
        if disputes.len() < MAX_DISPUTES {
            disputes.push((now, audit));
        }
    }

    /// Invalidates and returns the disputed entries that no change has explained, now that every
    /// feed has caught up with the dispute.
    pub fn verdicts(&self, clock: &impl Clock) -> Vec<Explanation> {
        let now = clock.now();
        let Some(proved) = self.ledger.read().leases.proved() else { return Vec::new() };
        let due: Vec<_> = self.disputes.write().extract_if(.., |(at, _)| *at <= proved).collect();
        let convict = |(_, audit): (Time, Audit)| {
            let wrong = self.with_entry(&audit.key, now, |shard, entry| {
                (version(entry) == audit.version).then(|| explanation(shard, entry, now))
            })??;
            self.change_now(&Changes::from_iter([Tag::key(&audit.key)]), None, now);
            self.counters.mismatches.fetch_add(1, Relaxed);
            Some(wrong)
        };
        due.into_iter().filter_map(convict).collect()
    }

    fn with_entry<R>(
        &self,
        key: &str,
        now: Time,
        look: impl FnOnce(&Shard<V>, &Entry<V>) -> R,
    ) -> Option<R> {
        let hash = self.hasher.key(key);
        let shard = self.cell(hash).shard.read();
        self.serve(&shard, hash, key, &now).ok().map(|entry| look(&shard, entry))
    }
}

fn version<V>(entry: &Entry<V>) -> (Revision, Time) {
    (entry.stored.revision, entry.stored.time)
}

fn explanation<V>(shard: &Shard<V>, entry: &Entry<V>, now: Time) -> Explanation {
    let tags = shard.tags(entry);
    Explanation {
        key: entry.key.as_str().into(),
        tags: tags.clone().filter(|tag| !tag.is_key()).cloned().collect(),
        reads: tags.filter(|tag| tag.is_key()).map(|key| key.text().into()).collect(),
        age: now.since(entry.stored.time),
        expires_in: (entry.expires != Time::NEVER).then(|| entry.expires.since(now)),
        origin: entry.origin,
    }
}
