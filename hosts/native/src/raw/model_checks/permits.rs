//! Lending an entry against each kind of change.

use shuttle::sync::atomic::{AtomicU32, Ordering::SeqCst};
use unstale_core::{Changes, Time, TransactionOptions};

use super::{Row, check, race, sharded};
use crate::raw::{Engine, Scope};

/// No permit for the old version stands once `change` has said that the new one is known.
fn race_with_lending(change: impl Fn(&Engine<u32>, &Row, &AtomicU32) + Sync) {
    let (cache, row, known) = (sharded(), Row::new(), AtomicU32::new(1));
    let board = cache.core().board(1024);
    row.warm(&cache);
    race(&[&|| change(&cache, &row, &known), &|| {
        let Ok((version, permit)) = cache.core().lend("row", &board, cache.clock()) else { return };
        for _ in 0..3 {
            assert!(known.load(SeqCst) <= version || !board.upholds(&permit, Time(0)));
        }
    }]);
    row.assert_at_rest(&cache);
}

#[test]
fn permit_against_a_put() {
    check(|| {
        race_with_lending(|cache, row, known| {
            cache.put("row", row.item(row.write()), None).unwrap();
            known.store(row.read(), SeqCst);
        })
    });
}

#[test]
fn permit_against_a_commit() {
    check(|| {
        race_with_lending(|cache, row, known| {
            let owner = cache.begin(TransactionOptions::default(), Scope::default());
            let transaction = owner.core().unwrap();
            cache.invalidate(&Changes::from_iter(row.tags.clone()), Some(transaction)).unwrap();
            transaction.prepare(None).unwrap();
            known.store(row.write(), SeqCst);
            transaction.commit(cache.clock()).unwrap();
        })
    });
}
