use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use unstale_core::{
    Cache, Changes, Config, FeedId, FeedOptions, Item, Miss, Refusal, Scope, Spin, Tag, Ticket,
    Time, Transaction, TransactionOptions, Writes,
};

pub const SECOND: Duration = Duration::from_secs(1);

pub fn item_row(id: usize) -> Tag {
    Tag::row("item", [id])
}

pub fn tagged(value: u32, tags: &[Tag]) -> Item<'_, u32> {
    Item { tags, ..Item::new(value) }
}

/// A cache with its time. Its invariants are checked when the test ends.
pub struct Rig {
    cache: Arc<Cache<u32>>,
    pub now: Time,
}

impl Deref for Rig {
    type Target = Arc<Cache<u32>>;

    fn deref(&self) -> &Self::Target {
        &self.cache
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.cache.check().unwrap();
        }
    }
}

impl Rig {
    pub fn new() -> Self {
        Self::with(Config { shards: 4, ..Config::default() })
    }

    pub fn with(config: Config) -> Self {
        Self { cache: Cache::new(config, 7, &Time(0)), now: Time(0) }
    }

    pub fn advance(&mut self, span: Duration) {
        self.now = self.now.after(span);
    }

    /// Adds a feed that has just given its first proof.
    pub fn feed(&self, skip_own: bool) -> FeedId {
        let feed = self.add_feed(FeedOptions { max_lag: Some(3_600 * SECOND), skip_own });
        self.renew(feed, self.now, &self.now);
        feed
    }

    pub fn value(&self, key: &str) -> Result<u32, Miss> {
        self.get(key, &self.now)
    }

    pub fn value_in(&self, transaction: &Transaction<Spin>, key: &str) -> Result<u32, Miss> {
        self.read(key, Scope { transaction: Some(transaction), load: None }, &self.now).unwrap()
    }

    pub fn take_ticket(&self) -> Ticket<Spin> {
        self.ticket(Scope::default(), &self.now).unwrap()
    }

    pub fn redeem(
        &self,
        key: &str,
        item: Item<'_, u32>,
        ticket: &Ticket<Spin>,
    ) -> Result<(), Refusal> {
        self.fill(key, item, ticket, Writes::Possible, Scope::default(), &self.now).unwrap()
    }

    pub fn store(&self, key: &str, item: Item<'_, u32>) {
        self.redeem(key, item, &self.take_ticket()).unwrap();
    }

    pub fn change(&self, tags: impl IntoIterator<Item = Tag>) {
        self.invalidate(&Changes::from_iter(tags), None, &self.now).unwrap();
    }

    pub fn transaction(&self) -> Transaction<Spin> {
        self.begin(TransactionOptions::default(), Scope::default(), &self.now)
    }

    pub fn stage_put(&self, transaction: &Transaction<Spin>, key: &str, item: Item<'_, u32>) {
        self.put(key, item, Some(transaction), &self.now).unwrap();
    }

    pub fn stage(&self, transaction: &Transaction<Spin>, tags: impl IntoIterator<Item = Tag>) {
        self.invalidate(&Changes::from_iter(tags), Some(transaction), &self.now).unwrap();
    }
}
