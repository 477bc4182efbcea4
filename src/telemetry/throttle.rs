//! Keeps something that happens on every request from flooding the log.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::clock::Time;

const PAUSE: Duration = Duration::from_secs(5);

/// Holds the time until which it is quiet.
pub struct Throttle(AtomicU64);

impl Throttle {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// True at most once in five seconds, over all threads.
    pub fn allows(&self, now: Time) -> bool {
        let pause = |quiet_until| (quiet_until <= now.0).then_some((now + PAUSE).0);
        self.0.fetch_update(Relaxed, Relaxed, pause).is_ok()
    }
}
