//! The feed's memory does not grow with the size of a transaction or a row.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};

use unstale::raw::{Event, Subscriber};
use unstale::{row, table};

use crate::server::{ITEM, Server};
use crate::support::Follower;

const BOUND_BYTES: isize = 12 << 20;

thread_local! {
    /// The bytes that this thread holds, and the most that it has held.
    static HELD: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(bytes: isize) {
    let (held, peak) = HELD.get();
    HELD.set((held + bytes, peak.max(held + bytes)));
}

// SAFETY: every request goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Changes are handled on the feed's thread, so this reads that thread's peak.
#[derive(Default)]
struct Peak(AtomicIsize);

impl Subscriber for Peak {
    fn handle(&self, event: Event<'_>) {
        if let Event::Changes(..) = event {
            self.0.store(HELD.get().1, SeqCst);
        }
    }
}

fn widens_within_bound(schema: &str, sql: &str) {
    let server = Server::start(&format!("{ITEM} {schema}"));
    let (follower, peak) = (Follower::new(&server, &["item"]), Arc::new(Peak::default()));
    follower.feed.hub().subscribe(&(peak.clone() as _));
    follower.expect(&server, sql, [table("item")]);
    let peak = peak.0.load(SeqCst);
    assert!((1..BOUND_BYTES).contains(&peak), "the feed held {peak} bytes");
    follower.expect(&server, "delete from item where id = 2", [row("item", 2)]);
}

#[test]
fn million_row_update_widens_to_its_table() {
    widens_within_bound(
        "insert into item select generate_series(4, 1000000)",
        "update item set price = 0",
    );
}

#[test]
fn row_past_64_mib_widens_to_its_table() {
    widens_within_bound(
        "alter table item add body text",
        "update item set body = repeat('x', 70000000) where id = 1",
    );
}
