use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

#[cfg(unix)]
use rustix::time::{ClockId, clock_gettime};
use unstale_core::Time;

/// A clock that moves only when told to, for tests of lifespans and grace periods.
///
/// Caches that share a transaction must share the clock.
#[derive(Clone, Debug, Default)]
pub struct ManualClock(Arc<AtomicU64>);

impl ManualClock {
    /// A stopped clock. Its clones show the same time.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves it forward.
    pub fn advance(&self, span: Duration) {
        self.0.update(SeqCst, SeqCst, |now| Time(now).after(span).0.min(Time::NEVER.0 - 1));
    }
}

/// Where a cache gets its time.
#[derive(Clone, Debug, Default)]
pub enum Clock {
    /// The system's, which keeps counting while the process or the machine is suspended.
    #[default]
    System,
    /// A test's.
    Manual(ManualClock),
}

impl unstale_core::Clock for Clock {
    #[inline]
    fn now(&self) -> Time {
        match self {
            Self::System => system_time(),
            Self::Manual(clock) => Time(clock.0.load(SeqCst)),
        }
    }

    #[cfg(any(target_os = "linux", target_os = "android"))]
    #[inline]
    fn is_before(&self, deadline: Time) -> bool {
        (matches!(self, Self::System) && latest_possible_time() < deadline) || self.now() < deadline
    }
}

/// A time that is not yet past, for a fraction of the cost of reading the clock.
///
/// The coarse wall clock moves at each timer tick and jumps after a suspend. While it shows the
/// same value, less than a tick has gone by since the precise reading that was taken under it.
#[cfg(any(target_os = "linux", target_os = "android"))]
#[inline]
fn latest_possible_time() -> Time {
    use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

    /// A tick is at most 10 ms, but can come late. A nearer deadline just gets a precise reading.
    const SLACK: Duration = Duration::from_millis(100);
    static TICK: AtomicU64 = AtomicU64::new(0);
    static BOUND: AtomicU64 = AtomicU64::new(0);

    #[cold]
    fn note_tick(tick: u64) {
        BOUND.fetch_max(system_time().after(SLACK).0, Relaxed);
        TICK.store(tick, Release);
    }

    let coarse = clock_gettime(ClockId::RealtimeCoarse);
    let tick = (coarse.tv_sec as u64) << 30 | coarse.tv_nsec as u64;
    if tick != TICK.load(Acquire) {
        note_tick(tick);
    }
    Time(BOUND.load(Relaxed))
}

#[cfg(unix)]
fn system_time() -> Time {
    // `Instant` stops during a suspend, which would stretch a lease.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    const CLOCK: ClockId = ClockId::Boottime;
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    const CLOCK: ClockId = ClockId::Monotonic;

    let time = clock_gettime(CLOCK);
    Time(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

#[cfg(not(unix))]
fn system_time() -> Time {
    static START: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(std::time::Instant::now);
    Time(0).after(START.elapsed())
}
