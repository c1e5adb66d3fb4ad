use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};

use unstale::{Cache, Error};

/// A loader's answer.
pub fn found<V>(value: V) -> Result<V, Error> {
    Ok(value)
}

/// The loader of a read that must be served.
pub fn unwanted<V>() -> Result<V, Error> {
    panic!("the loader ran")
}

/// Fails unless the cache can load, serve and invalidate, and has nothing fenced.
pub fn assert_usable(cache: &Cache<u32>) {
    assert_eq!(cache.get_or_load("probe", [], || found(7)), Ok(7));
    assert_eq!(cache.get("probe"), Some(7));
    cache.invalidate("probe");
    assert_eq!(cache.get("probe"), None);
    assert_eq!(cache.engine().core().fences(), 0);
    cache.engine().core().check().unwrap();
}

pub fn poll<F: Future>(future: &mut Pin<Box<F>>) -> Poll<F::Output> {
    future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
}

/// Pauses futures that the test polls by hand.
#[derive(Default)]
pub struct Gate(AtomicBool);

impl Gate {
    pub fn open(&self) {
        self.0.store(true, SeqCst);
    }

    pub async fn then<T>(&self, value: T) -> T {
        let passed =
            |_: &mut Context<'_>| if self.0.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending };
        std::future::poll_fn(passed).await;
        value
    }
}
