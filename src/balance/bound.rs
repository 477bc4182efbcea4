//! Bounded loads (Mirrokni, Thorup and Zadimoghaddam, 2018), with a floor under the cap.

use super::pool_load::{Serving, Totals};
use super::{Lease, Seat, Snapshot};
use crate::clock::Time;

/// The pool's load as one pick sees it. Read only when needed: a healthy home whose load is
/// below the floor is taken without a look at any other backend.
pub struct Bound<'a, T> {
    snapshot: &'a Snapshot<T>,
    now: Time,
    totals: Option<Totals>,
}

impl<'a, T> Bound<'a, T> {
    pub(super) fn new(snapshot: &'a Snapshot<T>, now: Time) -> Self {
        Self { snapshot, now, totals: None }
    }

    pub fn is_usable(&mut self, seat: &Seat<T>) -> bool {
        seat.weight > 0
            && (seat.backend.is_healthy(self.now) || self.totals().serving.includes(seat, self.now))
    }

    /// Nobody is healthy, and the pool serves as if everybody were.
    pub fn is_failing_open(&mut self) -> bool {
        self.totals().serving == Serving::Everybody
    }

    pub(super) fn is_anybody_healthy(&mut self) -> bool {
        let Totals { weight, serving, .. } = self.totals();
        weight > 0 && serving == Serving::Healthy
    }

    /// The load at which the backend takes no more, or `None` if nothing limits it.
    pub fn cap(&mut self, seat: &Seat<T>) -> Option<u32> {
        if !self.is_usable(seat) {
            return Some(0);
        }
        let bounded = (self.snapshot.rules.factor > 0).then(|| self.balance_cap(seat));
        bounded.into_iter().chain(seat.max_in_flight).min()
    }

    /// The busiest usable backend's load over its fair share; 0 when the pool is idle.
    pub fn imbalance(&mut self) -> f64 {
        let Totals { in_flight, weight, .. } = self.totals();
        let usable = self.snapshot.seats.iter().filter(|seat| self.is_usable(seat));
        let busiest = usable.map(Seat::load_per_weight).fold(0.0, f64::max);
        if in_flight == 0 { 0.0 } else { busiest * f64::from(weight) / in_flight as f64 }
    }

    pub(super) fn lease(&mut self, seat: &Seat<T>) -> Option<Lease<T>> {
        seat.backend.lease_if(self.now, |load| self.has_room(seat, load))
    }

    pub(super) fn has_room(&mut self, seat: &Seat<T>, load: u32) -> bool {
        let rules = &self.snapshot.rules;
        seat.is_below_max(load)
            && (rules.factor == 0 || load < rules.floor || load < self.balance_cap(seat))
    }

    /// Below the floor or its fair share, and so in no need of relief.
    #[inline]
    pub(super) fn is_lightly_loaded(&mut self, seat: &Seat<T>) -> bool {
        let (load, floor) = (seat.backend.in_flight(), self.snapshot.rules.floor);
        let mut is_below_share = || {
            let Totals { in_flight, weight, .. } = self.totals();
            u64::from(load) * u64::from(weight) < (in_flight + 1) * u64::from(seat.weight)
        };
        seat.is_below_max(load) && (load < floor || is_below_share())
    }

    /// `max(floor, ceil((m + 1) * f / 100 * w / W))`, in whole numbers so that it is exact.
    fn balance_cap(&mut self, seat: &Seat<T>) -> u32 {
        let Totals { in_flight, weight, .. } = self.totals();
        let rules = &self.snapshot.rules;
        let scaled =
            (in_flight + 1).saturating_mul(u64::from(rules.factor) * u64::from(seat.weight));
        u32::try_from(scaled.div_ceil(100 * u64::from(weight.max(1))))
            .unwrap_or(u32::MAX)
            .max(rules.floor)
    }

    fn totals(&mut self) -> Totals {
        *self.totals.get_or_insert_with(|| self.snapshot.totals(self.now))
    }
}
