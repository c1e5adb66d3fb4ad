use crate::guest::{Guest, Handle};
use crate::state::{FeedRecord, Id, Registry};
use crate::types::Size;
use crate::{FeedOptions, Host, Instant, Tag};

/// One source of other writers' changes. Call it in the order of the database's log.
///
/// Dropping it does not detach it: if it gives proofs, hits stop when the last one is too old.
#[derive(Debug)]
pub struct Feed {
    host: Host,
    id: Id,
}

impl Feed {
    pub(crate) fn attach(host: &Host, cache: Option<Id>, options: FeedOptions) -> Self {
        let id = Id::new();
        host.with(|state| {
            state.registry.feeds.insert(id, FeedRecord { options, cache, proved: None });
            state.run(|instance, registry| {
                let mut served =
                    registry.caches.keys().filter(|&&cache| registry.feeds[&id].serves(cache));
                served.try_for_each(|&cache| instance.attach(cache, id, options).map(drop))
            });
        });
        Self { host: host.clone(), id }
    }

    /// Applies one logged transaction, once new snapshots see it. `source_id` names it as it was
    /// named to [`prepare`](crate::Transaction::prepare), if it was this process's own.
    pub fn apply(&self, tags: &[Tag], source_id: Option<&str>) {
        if !self.host.fits(tags.size() + source_id.map_or(0, str::len)) {
            return self.gap();
        }
        self.send(count_change, |guest, port| guest.call(|f| f.apply, (port, tags, source_id)));
    }

    /// Clears its caches because changes may have been missed. Call it once the new stream's start
    /// is fixed and new snapshots see every commit before it, and before the next
    /// [`renew`](Self::renew).
    pub fn gap(&self) {
        self.send(count_change, |guest, port| guest.call(|f| f.gap, (port,)));
    }

    /// Proves that every commit before `proved` is applied. The first proof clears its caches.
    pub fn renew(&self, proved: Instant) {
        // Were it remembered as it is, a moment to come would hold for caches opened later.
        let proved = proved.min(self.host.now());
        self.send(
            |registry| self.remember(registry, Some(proved)),
            |guest, port| guest.call(|f| f.renew, (port, proved.0)),
        );
    }

    /// Stops hits until the next proof, without waiting for the last one to grow old.
    pub fn suspend(&self) {
        self.send(
            |registry| self.remember(registry, None),
            |guest, port| guest.call(|f| f.suspend, (port,)),
        );
    }

    fn remember(&self, registry: &mut Registry, proved: Option<Instant>) {
        registry.feeds.entry(self.id).and_modify(|feed| feed.proved = proved);
    }

    fn send(
        &self,
        note: impl FnOnce(&mut Registry),
        call: impl Fn(&mut Guest, Handle) -> wasmtime::Result<()>,
    ) {
        self.host.with(|state| {
            note(&mut state.registry);
            state.run(|instance, _| instance.each_port(self.id, call));
        });
    }
}

fn count_change(registry: &mut Registry) {
    registry.broadcasts += 1;
}
