//! A pool's members, rules and placement at one moment. Never changed, only replaced.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::Backend;
use super::bound::Bound;
use super::history::History;
use super::pool_load::PoolLoad;
use super::sparing::KeyCounts;
use super::stand_in::LastSearch;
use crate::clock::Time;
use crate::placement::Placement;

pub struct Snapshot<T> {
    /// In the order of the members that the placement was built from.
    pub seats: Vec<Seat<T>>,
    pub rules: Rules,
    pub placement: Arc<Placement>,
    pub(super) history: History,
    pub(super) last_search: LastSearch,
    pub(super) load: Arc<PoolLoad>,
    /// Counts the changes of seats and rules.
    pub(super) number: u64,
    pub(super) key_counts: Arc<KeyCounts>,
    /// Of the seats that have a weight.
    pub(super) mean_weight: f64,
}

/// A backend with its settings in this snapshot.
pub struct Seat<T> {
    pub backend: Arc<Backend<T>>,
    /// 0 while it drains.
    pub weight: u32,
    pub max_in_flight: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// In percent; 0 is no bound.
    pub factor: u32,
    pub floor: u32,
    pub replicas: u32,
    pub fail_open: bool,
    pub warm_up: Duration,
    /// Always `Immediate` without a bound.
    pub overflow: Overflow,
}

/// What a request does that finds its home at the cap.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Overflow {
    Immediate,
    Sparing { max_wait: Duration },
}

impl Rules {
    #[inline]
    pub fn spares(&self) -> bool {
        self.overflow != Overflow::Immediate
    }
}

impl<T> Snapshot<T> {
    /// The first snapshot of a pool, which has nothing to warm up from.
    pub fn new(seats: Vec<Seat<T>>, placement: Arc<Placement>, rules: Rules) -> Self {
        let history = History::new(&seats, &placement, rules.warm_up, Time::ZERO);
        let load = Arc::<PoolLoad>::default();
        seats.iter().for_each(|seat| seat.backend.join(&load));
        Self {
            key_counts: KeyCounts::new(&seats).into(),
            mean_weight: mean_weight(&seats),
            seats,
            rules,
            placement,
            history,
            last_search: LastSearch::default(),
            load,
            number: 0,
        }
    }

    /// The snapshot that follows this one. The keys that it moves take the new rules' `warm_up`.
    pub fn next(
        &self,
        seats: Vec<Seat<T>>,
        placement: Arc<Placement>,
        rules: Rules,
        now: Time,
    ) -> Self {
        let history = History::after(self, &seats, &placement, rules.warm_up, now);
        let load = self.load.clone();
        seats.iter().for_each(|seat| seat.backend.join(&load));
        let number = load.begin_snapshot(&self.seats);
        let key_counts = Some(self.key_counts.clone()).filter(|counts| counts.suits(&seats));
        Self {
            key_counts: key_counts.unwrap_or_else(|| KeyCounts::new(&seats).into()),
            mean_weight: mean_weight(&seats),
            seats,
            rules,
            placement,
            history,
            last_search: LastSearch::default(),
            load,
            number,
        }
    }

    /// The same snapshot without the past that no key depends on any more, if there is any.
    pub fn tidied(&self, now: Time) -> Option<Self> {
        Some(Self {
            history: self.history.pruned(&self.seats, now)?,
            seats: self.seats.clone(),
            rules: self.rules,
            placement: self.placement.clone(),
            last_search: LastSearch::default(),
            load: self.load.clone(),
            number: self.number,
            key_counts: self.key_counts.clone(),
            mean_weight: self.mean_weight,
        })
    }

    pub fn bound(&self, now: Time) -> Bound<'_, T> {
        Bound::new(self, now)
    }

    /// Wakes a task when a lease of this pool next ends. It replaces any task that was given before.
    pub fn wake_at_next_release(&self, task: &Waker) {
        self.load.wake_at_next_release(task);
    }

    pub fn seat(&self, name: &str) -> Option<&Seat<T>> {
        self.seats.iter().find(|seat| seat.backend.name == name)
    }

    /// Whether one more ejection stays within this share of the pool.
    pub fn may_eject(&self, max_percent: u32, now: Time) -> bool {
        let active = || self.seats.iter().filter(|seat| seat.weight > 0);
        let ejected = active().filter(|seat| seat.backend.is_ejected(now)).count();
        (ejected + 1) * 100 <= max_percent as usize * active().count()
    }
}

fn mean_weight<T>(seats: &[Seat<T>]) -> f64 {
    let weights = || seats.iter().map(|seat| seat.weight).filter(|&weight| weight > 0);
    f64::from(weights().sum::<u32>()) / weights().count().max(1) as f64
}

impl<T> Seat<T> {
    pub(super) fn name(&self) -> &str {
        &self.backend.name
    }

    #[inline]
    pub(super) fn is_among(&self, backends: &[Arc<Backend<T>>]) -> bool {
        backends.iter().any(|backend| Arc::ptr_eq(backend, &self.backend))
    }

    pub(super) fn is_below_max(&self, load: u32) -> bool {
        self.max_in_flight.is_none_or(|max| load < max)
    }

    pub(super) fn load_per_weight(&self) -> f64 {
        f64::from(self.backend.in_flight()) / f64::from(self.weight)
    }
}

impl<T> Clone for Seat<T> {
    fn clone(&self) -> Self {
        Self { backend: self.backend.clone(), ..*self }
    }
}
