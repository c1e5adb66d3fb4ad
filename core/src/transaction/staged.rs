//! The operations that a transaction has staged for one cache, in order (P2).

use alloc::vec::Vec;
use core::time::Duration;

use smallvec::SmallVec;

use crate::limits::{MAX_CHANGE_BYTES, MAX_CHANGES};
use crate::signal::{Hasher, Signal, SignalMap, Signals, signals};
use crate::{Changes, Predicate, Tag};

/// A put that has yet to be stored. Its lifespan starts when it is.
pub(crate) struct Put<V> {
    pub(crate) value: V,
    pub(crate) tags: SmallVec<[Tag; 2]>,
    pub(crate) ttl: Duration,
    pub(crate) weight: u64,
}

pub(crate) enum Action<V> {
    Put(Tag, Put<V>),
    Change(Tag),
    Where(Predicate<V>),
    Clear,
}

impl<V> Action<V> {
    pub(crate) fn of(changes: &Changes) -> impl Iterator<Item = Self> {
        let clear = changes.is_everything().then_some(Self::Clear);
        changes.tags().iter().cloned().map(Self::Change).chain(clear)
    }

    /// The key or tag that it changes, unless it is about the whole cache.
    pub(super) fn tag(&self) -> Option<&Tag> {
        match self {
            Self::Put(tag, _) | Self::Change(tag) => Some(tag),
            Self::Where(_) | Self::Clear => None,
        }
    }

    /// What it fences.
    pub(super) fn emitted(&self, hasher: &Hasher) -> Signals {
        self.tag().map_or(signals(Signal::ALL, None), |tag| hasher.emitted(tag))
    }

    /// What is left of it when it may or may not have been committed.
    fn without_put(&self) -> Self {
        match self {
            Self::Put(tag, _) | Self::Change(tag) => Self::Change(tag.clone()),
            Self::Where(predicate) => Self::Where(predicate.clone()),
            Self::Clear => Self::Clear,
        }
    }

    fn size(&self) -> usize {
        let tags = if let Self::Put(_, put) = self { &put.tags[..] } else { &[] };
        tags.iter().chain(self.tag()).map(Tag::size).sum()
    }
}

pub(super) struct Operation<V> {
    pub(super) action: Action<V>,
    /// The transaction's count of savepoints when it was staged.
    order: u64,
    /// Whether the database may commit it at any moment, so that no rollback can undo it.
    pub(super) eager: bool,
    /// What `latest` held for each of its signals, to restore on rollback.
    shadowed: [Option<u32>; 2],
}

pub(super) struct Staged<V> {
    pub(super) operations: Vec<Operation<V>>,
    /// For each signal, the position of the last put, invalidation or clear that emitted it.
    latest: SignalMap<u32>,
    /// The positions of the predicates.
    predicates: Vec<u32>,
    bytes: usize,
}

impl<V> Default for Staged<V> {
    fn default() -> Self {
        Self {
            operations: Vec::new(),
            latest: SignalMap::default(),
            predicates: Vec::new(),
            bytes: 0,
        }
    }
}

impl<V> Staged<V> {
    pub(super) fn push(&mut self, action: Action<V>, order: u64, eager: bool, hasher: &Hasher) {
        let position = self.operations.len() as u32;
        let mut shadowed = [None; 2];
        if let Action::Where(_) = action {
            self.predicates.push(position);
        } else {
            for (slot, signal) in shadowed.iter_mut().zip(action.emitted(hasher)) {
                *slot = self.latest.insert(signal, position);
            }
        }
        self.bytes += action.size();
        self.operations.push(Operation { action, order, eager, shadowed });
    }

    /// Undoes what was staged from `mark` on, and returns it to be dropped. Eager operations stay
    /// as invalidations.
    pub(super) fn undo(&mut self, mark: u64, hasher: &Hasher) -> Vec<Operation<V>> {
        let kept = self.operations.partition_point(|operation| operation.order < mark);
        let undone = self.operations.split_off(kept);
        for operation in undone.iter().rev() {
            self.bytes -= operation.action.size();
            if let Action::Where(_) = operation.action {
                self.predicates.pop();
                continue;
            }
            for (shadowed, signal) in
                operation.shadowed.iter().zip(operation.action.emitted(hasher))
            {
                match shadowed {
                    Some(position) => self.latest.insert(signal, *position),
                    None => self.latest.remove(&signal),
                };
            }
        }
        for operation in undone.iter().filter(|operation| operation.eager) {
            self.push(operation.action.without_put(), mark, true, hasher);
        }
        undone
    }

    /// Turns the puts from `mark` on into invalidations, and returns them to be dropped.
    pub(super) fn doubt(&mut self, mark: u64) -> Vec<Action<V>> {
        let doubted = self.operations.iter_mut().filter(|operation| operation.order >= mark);
        let demote = |Operation { action, .. }: &mut Operation<V>| {
            let invalidation = action.without_put();
            self.bytes -= action.size() - invalidation.size();
            core::mem::replace(action, invalidation)
        };
        doubted.map(demote).collect()
    }

    pub(super) fn is_over_budget(&self) -> bool {
        self.operations.len() > MAX_CHANGES || self.bytes > MAX_CHANGE_BYTES
    }

    /// Replaces everything with fewer, wider invalidations that no savepoint undoes, and returns
    /// what it replaced.
    pub(super) fn widen(&mut self, hasher: &Hasher) -> Vec<Operation<V>> {
        let replaced = core::mem::take(self).operations;
        let tags: Option<Changes> =
            replaced.iter().map(|operation| operation.action.tag().cloned()).collect();
        let mut changes = tags.unwrap_or_else(Changes::everything);
        changes.shrink();
        let eager = replaced.iter().any(|operation| operation.eager);
        Action::of(&changes).for_each(|action| self.push(action, 0, eager, hasher));
        replaced
    }

    /// Whether a put, invalidation or clear after `position` hits any of `watched`.
    pub(super) fn hits(
        &self,
        mut watched: impl Iterator<Item = Signal>,
        position: Option<u32>,
    ) -> bool {
        watched.any(|signal| self.latest.get(&signal).copied() > position)
    }

    /// The put of `key` and its position, if nothing later hits it. A predicate may still.
    pub(super) fn live_put(&self, key: &str, hasher: &Hasher) -> Option<(u32, &Put<V>)> {
        let hash = hasher.key(key);
        let position = *self.latest.get(&hash)?;
        let Action::Put(tag, put) = &self.operations[position as usize].action else { return None };
        let is_live =
            tag.text() == key && !self.hits(hasher.watched(hash, &put.tags), Some(position));
        is_live.then_some((position, put))
    }

    /// The predicates staged after `position`, to be run once no lock is held.
    pub(super) fn predicates_after(&self, position: Option<u32>) -> Vec<Predicate<V>> {
        let later = self.predicates.iter().filter(|&&at| Some(at) > position);
        let predicate = |&at: &u32| match &self.operations[at as usize].action {
            Action::Where(predicate) => Some(predicate.clone()),
            _ => None,
        };
        later.filter_map(predicate).collect()
    }
}

/// Whether any of `predicates` invalidates this entry. One that throws invalidates everything.
pub(super) fn picked_by<V>(predicates: &[Predicate<V>], key: &str, value: &V) -> bool {
    predicates.iter().any(|predicate| predicate(key, value) != Ok(false))
}
