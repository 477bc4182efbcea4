//! The totals that the bound needs, kept up to date so that a pick need not read every backend.
//!
//! A *census* goes over the pool, finds who serves, and marks those backends as *counted*. From then
//! on each lease on a counted backend also moves one counter for the whole pool. The census holds
//! until a backend's health changes, an ejection runs out, or the snapshot is replaced. The next pick
//! then takes a new one, and picks that come meanwhile add the backends up themselves.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};
use std::sync::{Mutex, PoisonError};
use std::task::Waker;

use futures_util::task::AtomicWaker;

use super::{Seat, Snapshot};
use crate::clock::Time;

/// Adding up this many backends costs less than a counter that every request of every worker writes.
const MAX_ADDED_UP: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Totals {
    /// The requests on the backends that serve, and the weight of those.
    pub in_flight: u64,
    pub weight: u32,
    pub serving: Serving,
}

/// Which backends serve: the first of these groups that has anybody.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Serving {
    Healthy,
    /// Those whose keys are withheld. Old content is better than none.
    Withheld,
    Everybody,
}

/// Shared by all the snapshots and backends of a pool.
#[derive(Default)]
pub(super) struct PoolLoad {
    /// A backend's count and this one do not change in one step, so it can dip below zero.
    in_flight: OwnCacheLine<AtomicI64>,
    /// Raised by whatever outdates a census.
    epoch: AtomicU32,
    /// A packed [`Census`].
    census: AtomicU64,
    /// When the first of the ejections that the census saw runs out.
    holds_until: AtomicU64,
    /// The number of the one snapshot that a census may be taken of.
    newest: AtomicU64,
    /// Held while backends are being marked. A pick never waits for it.
    marking: Mutex<()>,
    /// Whether `awaits_room` has a task, so that the end of a lease seldom has to write anything.
    is_room_awaited: AtomicBool,
    awaits_room: AtomicWaker,
}

/// Keeps a value that is written all the time away from those that are only read.
#[derive(Default)]
#[repr(align(64))]
struct OwnCacheLine<T>(T);

struct Census {
    epoch: u32,
    weight: u32,
    serving: Serving,
}

impl Serving {
    pub fn includes<T>(self, seat: &Seat<T>, now: Time) -> bool {
        seat.weight > 0
            && match self {
                Self::Healthy => seat.backend.is_healthy(now),
                Self::Withheld => !seat.backend.is_out(now),
                Self::Everybody => true,
            }
    }
}

impl Census {
    /// 10,000 backends of weight 1,000 need 24 bits.
    const WEIGHT_BITS: u32 = 30;

    fn pack(&self) -> u64 {
        let serving = match self.serving {
            Serving::Healthy => 0,
            Serving::Withheld => 1,
            Serving::Everybody => 2,
        };
        u64::from(self.epoch) << u32::BITS | serving << Self::WEIGHT_BITS | u64::from(self.weight)
    }

    fn unpack(packed: u64) -> Self {
        let rest = packed as u32;
        let serving = match rest >> Self::WEIGHT_BITS {
            0 => Serving::Healthy,
            1 => Serving::Withheld,
            _ => Serving::Everybody,
        };
        let weight = rest & (u32::MAX >> (u32::BITS - Self::WEIGHT_BITS));
        Self { epoch: (packed >> u32::BITS) as u32, weight, serving }
    }
}

impl PoolLoad {
    #[inline]
    pub fn add(&self, requests: i64) {
        self.in_flight.0.fetch_add(requests, Relaxed);
    }

    pub fn wake_at_next_release(&self, task: &Waker) {
        self.awaits_room.register(task);
        self.is_room_awaited.swap(true, AcqRel);
    }

    #[inline]
    pub fn released(&self) {
        if self.is_room_awaited.load(Relaxed) && self.is_room_awaited.swap(false, AcqRel) {
            self.awaits_room.wake();
        }
    }

    /// Call this after a change to who may serve. It gives the new epoch.
    pub fn outdate(&self) -> u32 {
        self.epoch.fetch_add(1, AcqRel).wrapping_add(1)
    }

    /// Gives the number of the snapshot that replaces the one with these seats.
    pub fn begin_snapshot<T>(&self, replaced: &[Seat<T>]) -> u64 {
        let _marking = self.marking.lock().unwrap_or_else(PoisonError::into_inner);
        self.outdate();
        // No later census would visit those that have left.
        replaced.iter().for_each(|seat| seat.backend.set_counted(false));
        self.newest.fetch_add(1, Relaxed) + 1
    }

    #[inline]
    fn read(&self, now: Time) -> Option<Totals> {
        let Census { epoch, weight, serving } = Census::unpack(self.census.load(Acquire));
        let holds_until = Time(self.holds_until.load(Acquire));
        let in_flight = self.in_flight.0.load(Acquire).max(0) as u64;
        let holds = now < holds_until && epoch == self.epoch.load(Acquire);
        holds.then_some(Totals { in_flight, weight, serving })
    }
}

impl<T> Snapshot<T> {
    #[inline]
    pub(super) fn totals(&self, now: Time) -> Totals {
        if self.seats.len() <= MAX_ADDED_UP || self.load.newest.load(Relaxed) != self.number {
            return self.add_up(now);
        }
        self.load.read(now).unwrap_or_else(|| self.take_census(now))
    }

    #[cold]
    fn take_census(&self, now: Time) -> Totals {
        let load = &*self.load;
        let marking = load.marking.try_lock();
        if marking.is_err() || load.newest.load(Relaxed) != self.number {
            return self.add_up(now);
        }
        let epoch = load.outdate();
        let totals = self.add_up(now);
        let mut holds_until = Time::NEVER;
        for seat in &self.seats {
            seat.backend.set_counted(totals.serving.includes(seat, now));
            holds_until = holds_until.min(seat.backend.returns_after(now));
        }
        load.holds_until.store(holds_until.0, Release);
        let census = Census { epoch, weight: totals.weight, serving: totals.serving };
        load.census.store(census.pack(), Release);
        totals
    }

    pub(super) fn add_up(&self, now: Time) -> Totals {
        let sum = |serving: Serving| {
            let mut totals = Totals { in_flight: 0, weight: 0, serving };
            for seat in self.seats.iter().filter(|seat| serving.includes(seat, now)) {
                totals.in_flight += u64::from(seat.backend.in_flight());
                totals.weight += seat.weight;
            }
            Some(totals).filter(|totals| totals.weight > 0)
        };
        (sum(Serving::Healthy).or_else(|| sum(Serving::Withheld)))
            .or_else(|| self.rules.fail_open.then(|| sum(Serving::Everybody))?)
            .unwrap_or(Totals { in_flight: 0, weight: 0, serving: Serving::Healthy })
    }
}
