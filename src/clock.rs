//! Monotonic time as a plain number, so that it fits an atomic and a simulation can make it up.

use std::ops::Add;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Nanoseconds since the process, or the simulation, began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

impl Time {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    /// Read through tokio, so that a test can pause it together with the timers.
    pub fn now() -> Self {
        let start = *START;
        Self::ZERO + tokio::time::Instant::now().into_std().saturating_duration_since(start)
    }

    /// Zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    pub fn instant(self) -> Instant {
        *START + Duration::from_nanos(self.0)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

/// When something last happened, to within `PRECISION`. Zero if it never has.
#[derive(Default)]
pub struct LastTime(AtomicU64);

impl LastTime {
    /// All workers read it, so it is written no more often than this.
    pub const PRECISION: Duration = Duration::from_millis(10);

    #[inline]
    pub fn set(&self, now: Time) {
        if now.0 >= self.get().0 + Self::PRECISION.as_nanos() as u64 {
            self.0.store(now.0, Relaxed);
        }
    }

    #[inline]
    pub fn get(&self) -> Time {
        Time(self.0.load(Relaxed))
    }
}
