use core::time::Duration;

/// An instant, in nanoseconds on the host's clock.
///
/// That clock never goes back and keeps counting while the process is paused. Time decides expiry,
/// leases and grace periods, never the order of events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// Later than any reading of a clock.
    pub const NEVER: Self = Self(u64::MAX);

    /// The instant `span` later, or [`Time::NEVER`] if that is out of range.
    #[must_use]
    pub fn after(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)))
    }

    /// The time from `earlier` to this instant, or zero if it is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// The time argument of a call. It is read only when it matters, so a plain hit costs no reading.
pub trait Clock {
    /// The current instant.
    fn now(&self) -> Time;

    /// Whether `deadline` is yet to come. Every hit under a lease or a lifespan asks, and a host
    /// may know more cheaply than by reading the clock.
    #[inline]
    fn is_before(&self, deadline: Time) -> bool {
        self.now() < deadline
    }
}

impl Clock for Time {
    fn now(&self) -> Time {
        *self
    }
}
