//! Readers race writers on a real SQLite file.
//!
//! Each commit raises an item's version by two. A write that is rolled back makes it odd.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use rusqlite::{Connection, TransactionBehavior::Immediate};
use unstale::{Cache, row, table};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const ITEMS: usize = 4;
const WRITES_EACH: usize = 1_000;
const MIN_READS_EACH: usize = 50_000;
const VERSION: &str = "select version from item where id = ?";

struct Shop {
    cache: Cache<i64>,
    /// For each item, a version that the database has already shown.
    shown: [AtomicI64; ITEMS],
    is_writing: AtomicBool,
}

fn connect(path: &Path) -> Connection {
    let connection = Connection::open(path).unwrap();
    connection.busy_timeout(Duration::from_secs(600)).unwrap();
    connection.pragma_update(None, "synchronous", "off").unwrap();
    connection
}

fn select(connection: &Connection, id: usize) -> Result<i64> {
    let version = connection.prepare_cached(VERSION)?.query_row([id as i64], |item| item.get(0))?;
    // Widens the window between a read and its fill.
    thread::yield_now();
    Ok(version)
}

impl Shop {
    fn version(&self, connection: &Connection, id: usize) -> Result<i64> {
        self.cache.get_or_load(&id.to_string(), [row("item", id)], || select(connection, id))
    }

    /// Counts the stale and the dirty reads.
    fn read(&self, connection: &Connection, mut rng: Rng) -> Result<(usize, usize)> {
        let (mut reads, mut stale, mut dirty) = (0, 0, 0);
        while reads < MIN_READS_EACH || self.is_writing.load(SeqCst) {
            let id = rng.usize(..ITEMS);
            if rng.u8(..50) == 0 {
                self.shown[id].fetch_max(select(connection, id)?, SeqCst);
            }
            let floor = self.shown[id].load(SeqCst);
            let version = if rng.bool() {
                self.version(connection, id)?
            } else {
                self.cache
                    .get_or_load(&format!("copy {id}"), [], || self.version(connection, id))?
            };
            reads += 1;
            stale += usize::from(version < floor);
            dirty += usize::from(version % 2 == 1);
        }
        Ok((stale, dirty))
    }

    fn write(&self, connection: &mut Connection, rng: &mut Rng) -> Result<()> {
        let (id, commits) = (rng.usize(..ITEMS), rng.u8(..4) > 0);
        let (key, tags) = (id.to_string(), || [row("item", id)]);
        let cached = self.cache.begin();
        let stored = connection.transaction_with_behavior(Immediate)?;
        let version = select(&stored, id)? + if commits { 2 } else { 1 };
        stored.execute("update item set version = ? where id = ?", [version, id as i64])?;
        match rng.u8(..4) {
            0 => cached.invalidate(&key)?,
            1 => cached.invalidate_tags([table("item")])?,
            2 => cached.invalidate_tags(tags())?,
            _ => cached.put(&key, version, tags())?,
        }
        assert_eq!(cached.get_or_load(&key, tags(), || select(&stored, id))?, version);
        if commits {
            cached.prepare(None)?;
            stored.commit()?;
            self.shown[id].fetch_max(version, SeqCst);
            thread::yield_now();
            cached.commit()?;
        }
        Ok(())
    }
}

#[test]
fn get_or_load_against_writers_is_never_stale_or_dirty() {
    let folder = tempfile::tempdir().unwrap();
    let path = &folder.path().join("shop.db");
    let connection = connect(path);
    let schema = "pragma journal_mode = wal;
                  create table item (id integer primary key, version integer not null);
                  insert into item values (0, 0), (1, 0), (2, 0), (3, 0);";
    connection.execute_batch(schema).unwrap();
    let shop =
        &Shop { cache: Cache::new(10_000), shown: Default::default(), is_writing: true.into() };

    thread::scope(|scope| {
        let readers = [1, 2, 3].map(|seed| {
            scope.spawn(move || shop.read(&connect(path), Rng::with_seed(seed)).unwrap())
        });
        let writers = [4, 5].map(|seed| {
            scope.spawn(move || {
                let (mut connection, mut rng) = (connect(path), Rng::with_seed(seed));
                (0..WRITES_EACH).for_each(|_| shop.write(&mut connection, &mut rng).unwrap());
            })
        });
        let written = writers.map(|writer| writer.join().is_ok());
        shop.is_writing.store(false, SeqCst);
        assert_eq!(written, [true; 2]);
        assert_eq!(
            readers.map(|reader| reader.join().unwrap()),
            [(0, 0); 3],
            "stale and dirty reads"
        );
    });

    for id in 0..ITEMS {
        assert_eq!(shop.version(&connection, id).unwrap(), select(&connection, id).unwrap());
        assert!(shop.cache.contains(&id.to_string()));
    }
    let stats = shop.cache.stats();
    println!("{stats:?}");
    assert!(stats.hits > 1_000 && stats.invalidations > 0, "{stats:?}");
    shop.cache.engine().core().check().unwrap();
}
