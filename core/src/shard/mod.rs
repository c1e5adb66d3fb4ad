//! One shard's entries and the indexes over them. It stores what it is told and decides nothing
//! about consistency.

mod links;
mod policy;

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::num::NonZeroU32;
use core::sync::atomic::AtomicU64;

use ecow::EcoString;
use hashbrown::HashTable;
use slab::Slab;
use smallvec::SmallVec;

use links::Links;
pub(crate) use links::List;
use policy::{Policy, Uses};

use crate::ledger::Stamp;
use crate::signal::{Hasher, Signal, Writer};
use crate::{Tag, Time};

/// A slab index. It is stored plus one, so that `Option<Id>` is four bytes too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Id(NonZeroU32);

impl Id {
    fn at(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    #[inline]
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// How an entry came to be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A loader or `fill` read it.
    Load,
    /// A put outside any transaction.
    Put,
    /// A put that a transaction published.
    Commit,
}

/// A value on its way into a shard.
pub(crate) struct Candidate<V> {
    pub(crate) key: EcoString,
    pub(crate) hash: Signal,
    pub(crate) value: V,
    pub(crate) tags: SmallVec<[Tag; 2]>,
    pub(crate) weight: u64,
    pub(crate) expires: Time,
    pub(crate) origin: Origin,
    pub(crate) writer: Option<Writer>,
}

/// The fields that a hit reads come first, to share a cache line.
#[repr(C)]
pub(crate) struct Entry<V> {
    pub(crate) key: EcoString,
    /// The places of the signals that it watches, to compare with the summary of the fences.
    pub(crate) summary: u64,
    pub(crate) expires: Time,
    uses: Uses,
    pub(crate) origin: Origin,
    /// Whether its loader read other entries.
    pub(crate) derived: bool,
    first_link: Option<Id>,
    pub(crate) value: V,
    /// The generation of the fences at which it was last found to be outside them all.
    pub(crate) cleared_at: AtomicU64,
    pub(crate) hash: Signal,
    pub(crate) stored: Stamp,
    pub(crate) writer: Option<Writer>,
    weight: u64,
}

impl<V> Entry<V> {
    #[inline]
    pub(crate) fn touch(&self) {
        self.uses.add();
    }
}

/// Removed values, to be dropped once every lock is released (rule 13).
pub(crate) struct Garbage<V> {
    pub(crate) values: SmallVec<[V; 2]>,
    pub(crate) shards: Vec<Shard<V>>,
}

impl<V> Default for Garbage<V> {
    fn default() -> Self {
        Self { values: SmallVec::new(), shards: Vec::new() }
    }
}

pub(crate) struct Shard<V> {
    index: HashTable<Id>,
    entries: Slab<Entry<V>>,
    links: Links,
    policy: Policy,
    deadlines: BTreeSet<(Time, Id)>,
    weight: u64,
}

impl<V> Default for Shard<V> {
    fn default() -> Self {
        Self {
            index: HashTable::new(),
            entries: Slab::new(),
            links: Links::default(),
            policy: Policy::default(),
            deadlines: BTreeSet::new(),
            weight: 0,
        }
    }
}

impl<V> Shard<V> {
    #[cfg_attr(not(target_arch = "wasm32"), inline(always))]
    pub(crate) fn find(&self, hash: Signal, key: &str) -> Option<(Id, &Entry<V>)> {
        // A loop, since the compiler does not inline `find_map` here.
        for &id in self.index.iter_hash(hash.hash()) {
            let entry = self.entries.get(id.index())?;
            if same_bytes(entry.key.as_bytes(), key.as_bytes()) {
                return Some((id, entry));
            }
        }
        None
    }

    /// Counts a use of the entry with this hash, if it is still here.
    #[cfg(not(target_arch = "wasm32"))]
    pub(crate) fn touch(&self, hash: Signal) {
        let entries = self.index.iter_hash(hash.hash()).map(|id| &self.entries[id.index()]);
        entries.filter(|entry| entry.hash == hash).for_each(Entry::touch);
    }

    pub(crate) fn tags(&self, entry: &Entry<V>) -> impl Iterator<Item = &Tag> + Clone {
        self.links.tags(entry.first_link)
    }

    /// Stores a candidate. One that replaces an entry keeps that entry's standing with the policy.
    pub(crate) fn insert(
        &mut self,
        new: Candidate<V>,
        watched: &[Signal],
        stored: Stamp,
        hasher: &Hasher,
        garbage: &mut Garbage<V>,
    ) -> Id {
        let replaced = self.find(new.hash, &new.key).map(|(id, _)| id);
        let id = replaced.unwrap_or(Id::at(self.entries.vacant_key()));
        let mut entry = Entry {
            key: new.key,
            summary: watched.iter().fold(0, |summary, signal| summary | 1 << signal.place()),
            expires: new.expires,
            uses: Uses::default(),
            origin: new.origin,
            derived: new.tags.iter().any(Tag::is_key),
            first_link: self.links.attach(id, &new.tags, hasher),
            value: new.value,
            cleared_at: AtomicU64::new(0),
            hash: new.hash,
            stored,
            writer: new.writer,
            weight: new.weight,
        };
        if replaced.is_some() {
            let slot = &mut self.entries[id.index()];
            entry.uses = core::mem::take(&mut slot.uses);
            let old = core::mem::replace(slot, entry);
            self.retire(id, old, hasher, garbage);
        } else {
            self.entries.insert(entry);
            let hash_of = |id: &Id| self.entries[id.index()].hash.hash();
            self.index.insert_unique(new.hash.hash(), id, hash_of);
            self.policy.admit(id, new.hash.hash());
        }
        if new.expires != Time::NEVER {
            self.deadlines.insert((new.expires, id));
        }
        self.weight += new.weight;
        id
    }

    /// False if the entry is already gone.
    pub(crate) fn remove(&mut self, id: Id, hasher: &Hasher, garbage: &mut Garbage<V>) -> bool {
        let Some(entry) = self.entries.try_remove(id.index()) else { return false };
        if let Ok(slot) = self.index.find_entry(entry.hash.hash(), |&other| other == id) {
            slot.remove();
        }
        self.policy.remove(id);
        self.retire(id, entry, hasher, garbage);
        true
    }

    fn retire(&mut self, id: Id, entry: Entry<V>, hasher: &Hasher, garbage: &mut Garbage<V>) {
        self.links.detach(entry.first_link, hasher);
        if entry.expires != Time::NEVER {
            self.deadlines.remove(&(entry.expires, id));
        }
        self.weight -= entry.weight;
        garbage.values.push(entry.value);
    }

    pub(crate) fn victim(&mut self, spared: Option<Id>) -> Option<Id> {
        self.policy.victim(spared, |id| {
            let entry = &self.entries[id.index()];
            (&entry.uses, entry.hash.hash())
        })
    }

    pub(crate) fn first_expired(&self, now: Time) -> Option<Id> {
        self.deadlines.first().filter(|(expires, _)| *expires <= now).map(|&(_, id)| id)
    }

    pub(crate) fn dependents(
        &self,
        list: List,
        tag: &Tag,
        hasher: &Hasher,
    ) -> impl Iterator<Item = (Id, &Entry<V>)> {
        self.links.entries(list, tag, hasher).map(|id| (id, &self.entries[id.index()]))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Entry<V>> {
        self.entries.iter().map(|(_, entry)| entry)
    }

    /// The entries in some of the shard's slots. An entry keeps its slot while it is stored.
    pub(crate) fn in_slots(
        &self,
        slots: core::ops::Range<usize>,
    ) -> impl Iterator<Item = &Entry<V>> {
        slots.filter_map(|slot| self.entries.get(slot))
    }

    pub(crate) fn slots(&self) -> usize {
        self.entries.capacity()
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn weight(&self) -> u64 {
        self.weight
    }

    pub(crate) fn links(&self) -> usize {
        self.links.len()
    }

    pub(crate) fn check(&self, hasher: &Hasher) -> Result<(), &'static str> {
        let ensure = |holds: bool, fault| if holds { Ok(()) } else { Err(fault) };
        let all = || self.entries.iter().map(|(index, entry)| (Id::at(index), entry));
        let is_indexed = |(id, entry): (Id, &Entry<V>)| {
            self.find(hasher.key(&entry.key), &entry.key).is_some_and(|(found, _)| found == id)
        };
        ensure(self.index.len() == self.len() && all().all(is_indexed), "the key index is wrong")?;

        let mut queued: Vec<Id> = self.policy.queued().collect();
        queued.sort_unstable();
        ensure(queued.into_iter().eq(all().map(|(id, _)| id)), "the policy's queues are wrong")?;

        let mortal =
            all().map(|(id, entry)| (entry.expires, id)).filter(|(at, _)| *at != Time::NEVER);
        ensure(mortal.collect::<BTreeSet<_>>() == self.deadlines, "the deadlines are wrong")?;

        let weight: u64 = self.iter().map(|entry| entry.weight).sum();
        ensure(weight == self.weight, "the shard's weight is wrong")?;

        let links: usize = self.iter().map(|entry| self.tags(entry).count()).sum();
        ensure(links == self.links.len(), "a tag link outlived its entry")?;
        ensure(self.links.is_consistent(hasher), "a tag list is broken")
    }
}

/// `==`, without the call to `memcmp` for the lengths that most keys have.
#[inline(always)]
fn same_bytes(one: &[u8], other: &[u8]) -> bool {
    fn same_ends<const N: usize>(one: &[u8], other: &[u8]) -> bool {
        one.first_chunk::<N>() == other.first_chunk() && one.last_chunk::<N>() == other.last_chunk()
    }
    one.len() == other.len()
        && match one.len() {
            4..8 => same_ends::<4>(one, other),
            8..=16 => same_ends::<8>(one, other),
            17..=32 => same_ends::<16>(one, other),
            _ => one == other,
        }
}

#[cfg(test)]
mod tests {
    use super::same_bytes;

    #[test]
    fn same_bytes_notices_any_one_byte() {
        let key = [b'k'; 40];
        for length in 0..key.len() {
            assert!(same_bytes(&key[..length], &key[..length]));
            assert!(!same_bytes(&key[..length], &key[..=length]));
            for position in 0..length {
                let mut other = key;
                other[position] = b'x';
                assert!(!same_bytes(&key[..length], &other[..length]), "{position} of {length}");
            }
        }
    }
}
