//! A feed of the database's log that lags, disconnects and loses its place.

use std::sync::Arc;
use std::time::Duration;

use unstale_core::{Backlog, Cache, FeedId, FeedOptions, Logged};

use crate::oracle::Value;
use crate::schema::{self, CACHES, Change, Rows, WATCHED_ROWS, each};
use crate::settings::{Settings, one_in};
use crate::transactions::source_id;
use crate::world::{World, trace};

const WATCHED: Rows = (1 << WATCHED_ROWS) - 1;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Link {
    Down,
    /// The new stream's start is fixed, and the caches are yet to be cleared.
    Starting,
    Streaming,
}

pub(crate) struct Feed {
    ids: [FeedId; CACHES],
    link: Link,
    has_streamed: bool,
    backlog: Backlog<usize>,
    /// How much of the log it has read, and how much of that has left the backlog.
    read: usize,
    applied: usize,
}

impl Feed {
    pub(crate) fn new(settings: &Settings, caches: &[Arc<Cache<Value>>; CACHES]) -> Option<Self> {
        let max_lag = Some(Duration::from_nanos(settings.max_lag?));
        let options = FeedOptions { max_lag, skip_own: settings.skip_own };
        Some(Self {
            ids: caches.each_ref().map(|cache| cache.add_feed(options)),
            link: Link::Down,
            has_streamed: false,
            backlog: Backlog::default(),
            read: 0,
            applied: 0,
        })
    }
}

impl World {
    /// False if it had nothing to do.
    pub(crate) fn step_feed(&mut self) -> bool {
        let Some(mut feed) = self.feed.take() else { return false };
        let has_acted = match feed.link {
            Link::Down => {
                self.connect(&mut feed);
                true
            }
            Link::Starting => self.start_stream(&mut feed),
            Link::Streaming if one_in(&mut self.rng, 3) => {
                self.receive(&mut feed);
                true
            }
            Link::Streaming => self.deliver(&mut feed),
        };
        self.feed = Some(feed);
        has_acted
    }

    /// Drops the connection, and what was waiting in the backlog. The feed may not notice.
    pub(crate) fn disconnect(&mut self) {
        let Some(feed) = self.feed.as_mut().filter(|feed| feed.link == Link::Streaming) else {
            return;
        };
        trace!(self, "the feed disconnects");
        (feed.link, feed.backlog) = (Link::Down, Backlog::default());
        if self.rng.bool() {
            self.caches.iter().zip(feed.ids).for_each(|(cache, id)| cache.suspend(id));
        }
    }

    /// Applies the whole log, which must be visible, and proves it.
    pub(crate) fn catch_up(&mut self) {
        let Some(mut feed) = self.feed.take() else { return };
        self.oracle.tick += 1;
        if feed.link == Link::Down {
            self.connect(&mut feed);
        }
        if feed.link == Link::Starting {
            self.start_stream(&mut feed);
        }
        for _ in feed.read..=self.database.log.len() {
            self.receive(&mut feed);
        }
        while self.deliver(&mut feed) {}
        self.feed = Some(feed);
    }

    fn connect(&mut self, feed: &mut Feed) {
        if feed.has_streamed && self.rng.bool() {
            feed.link = Link::Streaming;
        } else {
            (feed.link, feed.applied) = (Link::Starting, self.database.log.len());
        }
        feed.read = feed.applied;
        trace!(self, "the feed connects at {}", feed.read);
    }

    /// The clear stands in for the commits before the stream's start, so it waits as they would.
    fn start_stream(&mut self, feed: &mut Feed) -> bool {
        let skipped = &self.database.log[..feed.applied];
        if skipped.iter().any(|record| !record.is_visible) {
            return false;
        }
        feed.link = Link::Streaming;
        // The first stream leaves the clear to its first proof.
        if std::mem::replace(&mut feed.has_streamed, true) {
            trace!(self, "the feed reports a gap");
            self.counts.gaps += 1;
            skipped.iter().for_each(|record| self.oracle.delivered(&record.writes, WATCHED));
            for cache in 0..CACHES {
                self.caches[cache].gap(feed.ids[cache], &self.time());
                self.oracle.invalidated(cache, Change::Clear, None);
            }
        }
        true
    }

    fn receive(&mut self, feed: &mut Feed) {
        let Some(record) = self.database.log.get(feed.read) else {
            return feed.backlog.push(Logged::Proof(self.time()));
        };
        // A feed that cannot decode a key names the table.
        let tag = if one_in(&mut self.rng, 16) { schema::table_tag } else { schema::logged_tag };
        let changes = each(record.writes.rows & WATCHED).map(tag).collect();
        let source_id = Some(source_id(record.writer));
        feed.backlog.push(Logged::Commit { id: feed.read, changes, source_id });
        feed.read += 1;
    }

    fn deliver(&mut self, feed: &mut Feed) -> bool {
        let now = self.time();
        let caches = self.caches.iter().zip(feed.ids);
        match feed.backlog.pop(|&position| self.database.log[position].is_visible) {
            None => {
                self.counts.held_events += u64::from(!feed.backlog.is_empty());
                return false;
            }
            Some(Logged::Proof(proved)) => {
                trace!(self, "the feed proves {proved:?}");
                caches.for_each(|(cache, id)| cache.renew(id, proved, &now));
            }
            Some(Logged::Commit { id: position, changes, source_id }) => {
                let record = &self.database.log[position];
                trace!(self, "the feed applies T{}: {:?}", record.writer, changes.tags());
                caches
                    .for_each(|(cache, id)| cache.apply(id, &changes, source_id.as_deref(), &now));
                feed.applied = position + 1;
                self.counts.early_echoes += u64::from(self.attached(Some(record.writer)).is_some());
                // Until a commit is visible, no reader can tell that it was applied.
                if record.is_visible {
                    self.oracle.delivered(&record.writes, WATCHED);
                }
                for row in each(record.writes.rows & WATCHED) {
                    (0..CACHES).for_each(|cache| {
                        self.oracle.overlapped(cache, Change::Row(row), Some(record.writer))
                    });
                }
            }
        }
        true
    }
}
