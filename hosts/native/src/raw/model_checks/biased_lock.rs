//! The shard's lock and the counter of hits, on their own.

use shuttle::sync::atomic::{AtomicU32, Ordering::SeqCst};
use unstale_core::{Counter, RwLock};

use super::{CALM_READS, check, race};
use crate::raw::biased::Biased;
use crate::raw::seats::Tally;

#[test]
fn read_briefly_against_writers() {
    check(|| {
        // Odd while a writer is in. Each access lets another thread run.
        let lock = Biased::new(AtomicU32::new(0));
        let read = |times| {
            for _ in 0..times {
                let [first, second] =
                    lock.read_briefly(|value| [(); 2].map(|()| value.load(SeqCst)));
                assert!(first == second && first % 2 == 0, "a writer was in: {first}, {second}");
            }
        };
        let write = || {
            let value = lock.write();
            assert_eq!([(); 2].map(|()| value.fetch_add(1, SeqCst) % 2), [0, 1]);
        };
        read(CALM_READS);
        // The long run of reads earns the bias back between the writes.
        race(&[&|| read(2), &|| read(2 * CALM_READS), &write, &|| {
            read(2 * CALM_READS);
            write();
        }]);
        assert_eq!(lock.read().load(SeqCst), 4);
    });
}

#[test]
fn increment_from_more_threads_than_seats() {
    check(|| {
        let tally = Tally::default();
        race(&[&(|| (0..2).for_each(|_| tally.increment())) as _; 5]);
        assert_eq!(tally.sum(), 10);
    });
}
