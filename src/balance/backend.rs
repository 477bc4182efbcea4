//! The state of a backend that all workers share and that outlives a reload.

use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use arc_swap::ArcSwap;

use super::Health;
use super::period::{Period, Periods};
use super::pool_load::PoolLoad;
use super::sparing::BackendPace;
use crate::clock::Time;

/// Set beside a backend's count while its requests are part of the pool's total. Being in the same
/// word, the two change in one step, so no request is added to the total twice or not at all.
const COUNTED: u32 = 1 << (u32::BITS - 1);

pub struct Backend<T> {
    pub name: String,
    pub peer: T,
    in_flight: AtomicU32,
    /// Set when it first gets a seat.
    pool_load: OnceLock<Arc<PoolLoad>>,
    pub(super) pace: BackendPace,
    health: Mutex<Health>,
    // What a pick needs of `health`, published so that it takes no lock.
    usable_from: AtomicU64,
    warms_up: AtomicBool,
    suspect: AtomicBool,
    withheld: AtomicBool,
    earlier: ArcSwap<Periods>,
}

/// One request's claim on a backend. Dropping it lowers the count that taking it raised.
pub struct Lease<T> {
    backend: Arc<Backend<T>>,
    is_streaming: bool,
}

impl<T> Backend<T> {
    pub fn new(name: String, peer: T, health: Health) -> Arc<Self> {
        let backend = Self {
            name,
            peer,
            in_flight: AtomicU32::new(0),
            pool_load: OnceLock::new(),
            pace: BackendPace::default(),
            health: Mutex::new(health),
            usable_from: AtomicU64::new(0),
            warms_up: AtomicBool::new(false),
            suspect: AtomicBool::new(false),
            withheld: AtomicBool::new(false),
            earlier: ArcSwap::default(),
        };
        backend.health(|_| ());
        Arc::new(backend)
    }

    pub fn in_flight(&self) -> u32 {
        self.in_flight.load(Relaxed) & !COUNTED
    }

    /// Passes its probes, is not ejected, and its keys are not withheld.
    pub fn is_healthy(&self, now: Time) -> bool {
        self.usable_from() <= now
    }

    /// Passes its probes, but is out for failing real requests.
    pub fn is_ejected(&self, now: Time) -> bool {
        (now.0 + 1..Time::NEVER.0).contains(&self.usable_from.load(Relaxed))
    }

    /// Has not passed its probes, or is ejected. Unlike one whose keys are only withheld, it is not
    /// expected to answer.
    pub fn is_out(&self, now: Time) -> bool {
        self.usable_from.load(Relaxed) > now.0
    }

    pub fn is_withheld(&self) -> bool {
        self.withheld.load(Relaxed)
    }

    pub fn withhold(&self, now: Time) {
        self.health(|health| health.withhold(now));
    }

    /// Gives its keys back: at once, or with `warm_up` gradually, as after a recovery.
    pub fn release(&self, warm_up: bool, now: Time) {
        self.health(|health| health.release(warm_up, now));
    }

    /// Reads or changes the backend's health.
    pub fn health<R>(&self, with: impl FnOnce(&mut Health) -> R) -> R {
        let mut health = self.health.lock().unwrap_or_else(PoisonError::into_inner);
        let result = with(&mut health);
        if !Arc::ptr_eq(&self.earlier.load(), &health.earlier) {
            self.earlier.store(health.earlier.clone());
        }
        self.warms_up.store(health.warms_up(), Relaxed);
        let usable_from = health.usable_from().0;
        let was_usable_from = self.usable_from.swap(usable_from, Relaxed);
        let was_withheld = self.withheld.swap(health.is_withheld, Relaxed);
        if was_usable_from != usable_from || was_withheld != health.is_withheld {
            self.outdate_census();
        }
        self.suspect.store(health.has_strikes(), Relaxed);
        result
    }

    /// Records a good answer. Takes the lock only after a failure.
    pub fn answered(&self) {
        if self.suspect.load(Relaxed) {
            self.health(Health::answered);
        }
    }

    pub(super) fn usable_from(&self) -> Time {
        if self.is_withheld() { Time::NEVER } else { Time(self.usable_from.load(Relaxed)) }
    }

    /// The last period of health to have begun by this time.
    pub(super) fn period(&self, at: Time) -> Option<Period> {
        let present = Some(self.present_period()).filter(|period| period.from <= at);
        present.or_else(|| self.earlier.load().latest(at))
    }

    /// All that are remembered, oldest first. The last may lie in the future.
    pub(super) fn periods(&self) -> impl Iterator<Item = Period> {
        let mut periods: Vec<Period> = self.earlier.load().iter().collect();
        periods.push(self.present_period());
        periods.into_iter()
    }

    fn present_period(&self) -> Period {
        Period {
            from: self.usable_from(),
            until: Time::NEVER,
            warms_up: self.warms_up.load(Relaxed),
        }
    }

    /// Raises the count if `admit` accepts its present value, as one atomic step.
    pub(super) fn lease_if(
        self: &Arc<Self>,
        now: Time,
        mut admit: impl FnMut(u32) -> bool,
    ) -> Option<Lease<T>> {
        let raise = |word: u32| admit(word & !COUNTED).then_some(word + 1);
        let before = self.in_flight.fetch_update(Relaxed, Relaxed, raise).ok()?;
        if before & COUNTED != 0 {
            self.add_to_pool(1);
        }
        self.pace.leased(now);
        Some(Lease { backend: self.clone(), is_streaming: false })
    }

    /// When it will stop being out without anything being done, if that is after `now`.
    pub(super) fn returns_after(&self, now: Time) -> Time {
        Some(Time(self.usable_from.load(Relaxed))).filter(|&at| at > now).unwrap_or(Time::NEVER)
    }

    pub(super) fn join(&self, pool: &Arc<PoolLoad>) {
        let own = self.pool_load.get_or_init(|| pool.clone());
        debug_assert!(Arc::ptr_eq(own, pool), "a backend belongs to one pool");
    }

    /// Moves its requests into or out of the pool's total. Only one thread at a time may call this.
    pub(super) fn set_counted(&self, is_counted: bool) {
        if (self.in_flight.load(Relaxed) & COUNTED != 0) != is_counted {
            let requests = i64::from(self.in_flight.fetch_xor(COUNTED, Relaxed) & !COUNTED);
            self.add_to_pool(if is_counted { requests } else { -requests });
        }
    }

    #[inline]
    fn add_to_pool(&self, requests: i64) {
        if let Some(pool) = self.pool_load.get() {
            pool.add(requests);
        }
    }

    fn outdate_census(&self) {
        if let Some(pool) = self.pool_load.get() {
            pool.outdate();
        }
    }
}

impl<T> Lease<T> {
    /// The response's head has come, and its body or its tunnel is still under way.
    #[inline]
    pub fn begin_streaming(&mut self) {
        if !std::mem::replace(&mut self.is_streaming, true) {
            self.backend.pace.streaming_began();
        }
    }
}

impl<T> Deref for Lease<T> {
    type Target = Arc<Backend<T>>;

    fn deref(&self) -> &Self::Target {
        &self.backend
    }
}

impl<T> Drop for Lease<T> {
    fn drop(&mut self) {
        if self.is_streaming {
            self.backend.pace.streaming_ended();
        }
        if self.backend.in_flight.fetch_sub(1, Relaxed) & COUNTED != 0 {
            self.backend.add_to_pool(-1);
        }
        if let Some(pool) = self.backend.pool_load.get() {
            pool.released();
        }
    }
}
