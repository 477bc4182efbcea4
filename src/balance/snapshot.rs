//! A pool's members, rules and placement at one moment. Never changed, only replaced.

use std::sync::Arc;
use std::time::Duration;

use super::Backend;
use super::bound::Bound;
use super::warm_up::History;
use crate::clock::Time;
use crate::placement::Placement;

pub struct Snapshot<T> {
    /// In the order of the members that the placement was built from.
    pub seats: Vec<Seat<T>>,
    pub rules: Rules,
    pub placement: Arc<Placement>,
    pub(super) history: History,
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
}

/// Backends that return within this time of each other return together.
const SAME_RECOVERY: Duration = Duration::from_secs(5);

impl<T> Snapshot<T> {
    /// The first snapshot of a pool, which has nothing to warm up from.
    pub fn new(seats: Vec<Seat<T>>, placement: Arc<Placement>, rules: Rules) -> Self {
        Self { seats, rules, placement, history: History::default() }
    }

    /// The snapshot that follows this one. Keys move over the new rules' `warm_up`.
    pub fn next(
        &self,
        seats: Vec<Seat<T>>,
        placement: Arc<Placement>,
        rules: Rules,
        now: Time,
    ) -> Self {
        let mut next = Self::new(seats, placement, rules);
        next.history = self.history.extended(self, &next, now);
        next
    }

    /// The same snapshot without the placements that no key uses any more, if there are any.
    pub fn tidied(&self, now: Time) -> Option<Self> {
        let history = self.history.pruned(self, now)?;
        Some(Self { history, ..Self::new(self.seats.clone(), self.placement.clone(), self.rules) })
    }

    pub fn bound(&self, now: Time) -> Bound<'_, T> {
        Bound::new(self, now)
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

    /// Whether another backend has been serving a recovering one's keys. After a failure of the
    /// whole pool nobody has, and a warm-up would pile every key on the first to return.
    pub fn has_stand_in(&self, now: Time) -> bool {
        self.seats.iter().filter(|seat| seat.weight > 0).any(|seat| {
            let since = seat.backend.usable_from();
            since == Time::ZERO || since + SAME_RECOVERY <= now
        })
    }
}

impl<T> Seat<T> {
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
