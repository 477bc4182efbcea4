//! Learns from the times of responses how long it is worth waiting for room.
//!
//! Let t be the time from a pick to its response head, T1 its mean and T2 the mean of t². T2 / T1 is
//! the mean weighted by time, so it is about the time of a miss: the requests that fill a cap are
//! mostly the slow ones. The *patience* is 3 × (T2 / T1 − T1). That is one to three miss times where most
//! requests hit, and zero where all answers take equally long, since such backends gain nothing from
//! keeping their keys.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use thread_local::ThreadLocal;

use super::super::Backend;
use crate::clock::Time;

/// Longer times count as this, so that a few long polls do not set everybody's patience.
const LONGEST: Duration = Duration::from_millis(250);

/// The number of responses that the means are over, for a worker and for a backend.
const POOL_WINDOW: u32 = 1024;
const BACKEND_WINDOW: u32 = 256;

const PATIENCE_MULTIPLE: f32 = 3.0;

/// A backend whose times are over this many times the pool's is *slow*. Its cap will stay full, so
/// nothing waits for it. Nor do its hot keys leave early, which would only let more misses onto it.
const SLOW_MULTIPLE: f32 = 2.0;

/// It must also be this many standard errors above the pool, or a few misses in a row would do.
const SLOW_ERRORS: f32 = 4.0;

/// A backend that is busy with bodies is not waited for during this time after a wait has run out.
const BUSY_WITH_BODIES: Duration = Duration::from_secs(10);

/// What each worker has seen of a pool's responses.
#[derive(Default)]
pub struct Paces(ThreadLocal<Means>);

#[derive(Default)]
struct Means {
    samples: AtomicU32,
    time: Mean,
    square: Mean,
}

/// One worker's means, in seconds and seconds squared.
#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    time: f32,
    square: f32,
}

/// All workers write it, and a sample that is lost when two do so at once does no harm.
#[derive(Default)]
pub struct BackendPace {
    samples: AtomicU32,
    /// Of each time over the pool's mean at that moment. In a large pool its window reaches much further
    /// back than the pool's, so a mean of the times alone would look slow whenever the pool sped up.
    slowness: Mean,
    /// Its leases whose response has begun and is taking its time: downloads and tunnels.
    streaming: AtomicU32,
    leased_at: AtomicU64,
    /// When a wait for it last ran out, and when one did in which it gave no lease at all.
    waited_out_at: AtomicU64,
    in_vain_at: AtomicU64,
}

/// A running mean, as the bits of an `f32`.
#[derive(Default)]
struct Mean(AtomicU32);

impl Mean {
    #[inline]
    fn get(&self) -> f32 {
        f32::from_bits(self.0.load(Relaxed))
    }

    #[inline]
    fn add(&self, sample: f32, gain: f32) {
        self.0.store((self.get() + gain * (sample - self.get())).to_bits(), Relaxed);
    }
}

/// The weight of the next sample. Until the window is full, that makes a plain mean.
#[inline]
fn next_gain(samples: &AtomicU32, window: u32) -> f32 {
    let before = samples.load(Relaxed);
    if before < window {
        samples.store(before + 1, Relaxed);
    }
    1.0 / (before + 1).min(window) as f32
}

impl Paces {
    /// `time` is from the pick to the response head.
    #[inline]
    pub fn observe<T>(&self, backend: &Backend<T>, time: Duration) {
        let seconds = time.min(LONGEST).subsec_nanos() as f32 * 1e-9;
        let means = self.0.get_or_default();
        let gain = next_gain(&means.samples, POOL_WINDOW);
        means.time.add(seconds, gain);
        means.square.add(seconds * seconds, gain);
        let slowness = seconds / means.time.get().max(f32::MIN_POSITIVE);
        backend.pace.slowness.add(slowness, next_gain(&backend.pace.samples, BACKEND_WINDOW));
    }

    /// That of the calling thread.
    pub(super) fn own(&self) -> Pace {
        self.0.get().map(Means::read).unwrap_or_default()
    }

    pub(super) fn best_informed(&self) -> Pace {
        let means = self.0.iter().max_by_key(|means| means.samples.load(Relaxed));
        means.map(Means::read).unwrap_or_default()
    }
}

impl Means {
    fn read(&self) -> Pace {
        Pace { time: self.time.get(), square: self.square.get() }
    }
}

impl Pace {
    /// Zero without samples, and where it would be too short for a timer to keep.
    pub fn patience(self) -> Duration {
        let seconds = PATIENCE_MULTIPLE * (self.square / self.time - self.time);
        let patience = Duration::try_from_secs_f32(seconds).unwrap_or_default();
        if patience < super::lines::LOOK_EVERY / 2 { Duration::ZERO } else { patience }
    }

    pub fn finds_slow<T>(self, backend: &Backend<T>) -> bool {
        let slowness = backend.pace.slowness.get();
        let standard_error = || {
            let relative_variance = self.square / (self.time * self.time) - 1.0;
            (relative_variance.max(0.0) / backend.pace.samples.load(Relaxed) as f32).sqrt()
        };
        slowness > SLOW_MULTIPLE && slowness - 1.0 > SLOW_ERRORS * standard_error()
    }
}

impl BackendPace {
    #[inline]
    pub fn leased(&self, now: Time) {
        self.leased_at.store(now.0, Relaxed);
    }

    #[inline]
    pub fn streaming_began(&self) {
        self.streaming.fetch_add(1, Relaxed);
    }

    #[inline]
    pub fn streaming_ended(&self) {
        self.streaming.fetch_sub(1, Relaxed);
    }

    /// A request has waited for the backend from `since` until `now`, and got no room.
    pub(super) fn waited_out(&self, since: Time, now: Time) {
        self.waited_out_at.store(now.0, Relaxed);
        if self.leased_at.load(Relaxed) <= since.0 {
            self.in_vain_at.store(now.0, Relaxed);
        }
    }
}

impl<T> Backend<T> {
    /// Whether its cap is filled by requests that outlast a wait. That holds from a wait in which it
    /// took no request at all until it next takes one. It also holds for a while after any wait has run
    /// out, if three quarters of its load are downloads and tunnels: the few places that are left then
    /// serve a line no faster than they serve those who do not wait.
    pub(super) fn is_waited_for_in_vain(&self, now: Time) -> bool {
        let BackendPace { streaming, leased_at, waited_out_at, in_vain_at, .. } = &self.pace;
        let waited_out_at = Time(waited_out_at.load(Relaxed));
        let has_lately_failed =
            waited_out_at > Time::ZERO && now.since(waited_out_at) < BUSY_WITH_BODIES;
        in_vain_at.load(Relaxed) > leased_at.load(Relaxed)
            || (has_lately_failed && 4 * streaming.load(Relaxed) >= 3 * self.in_flight())
    }
}
