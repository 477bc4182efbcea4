//! Bounded loads (Mirrokni, Thorup and Zadimoghaddam, 2018), with a floor under the cap.

use super::{Lease, Seat, Snapshot};
use crate::clock::Time;

/// The pool's load as one pick sees it. Summed only when needed: a healthy home whose load is
/// below the floor is taken without a look at any other backend.
pub struct Bound<'a, T> {
    snapshot: &'a Snapshot<T>,
    now: Time,
    totals: Option<Totals>,
}

#[derive(Clone, Copy)]
struct Totals {
    in_flight: u64,
    weight: u64,
    serving: Serving,
}

/// Which backends serve: the first of these groups that has anybody.
#[derive(Clone, Copy, PartialEq)]
enum Serving {
    Healthy,
    /// Those whose keys are withheld. Old content is better than none.
    Withheld,
    Everybody,
}

impl Serving {
    fn includes<T>(self, seat: &Seat<T>, now: Time) -> bool {
        match self {
            Self::Healthy => seat.backend.is_healthy(now),
            Self::Withheld => !seat.backend.is_out(now),
            Self::Everybody => true,
        }
    }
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
        if in_flight == 0 { 0.0 } else { busiest * weight as f64 / in_flight as f64 }
    }

    pub(super) fn lease(&mut self, seat: &Seat<T>) -> Option<Lease<T>> {
        seat.backend.lease_if(|load| self.has_room(seat, load))
    }

    pub(super) fn has_room(&mut self, seat: &Seat<T>, load: u32) -> bool {
        let rules = &self.snapshot.rules;
        seat.is_below_max(load)
            && (rules.factor == 0 || load < rules.floor || load < self.balance_cap(seat))
    }

    /// `max(floor, ceil((m + 1) * f / 100 * w / W))`, in whole numbers so that it is exact.
    fn balance_cap(&mut self, seat: &Seat<T>) -> u32 {
        let Totals { in_flight, weight, .. } = self.totals();
        let rules = &self.snapshot.rules;
        let scaled =
            (in_flight + 1).saturating_mul(u64::from(rules.factor) * u64::from(seat.weight));
        u32::try_from(scaled.div_ceil(100 * weight.max(1))).unwrap_or(u32::MAX).max(rules.floor)
    }

    fn totals(&mut self) -> Totals {
        *self.totals.get_or_insert_with(|| {
            let sum = |serving: Serving| {
                let mut totals = Totals { in_flight: 0, weight: 0, serving };
                for seat in &self.snapshot.seats {
                    if seat.weight > 0 && serving.includes(seat, self.now) {
                        totals.in_flight += u64::from(seat.backend.in_flight());
                        totals.weight += u64::from(seat.weight);
                    }
                }
                Some(totals).filter(|totals| totals.weight > 0)
            };
            (sum(Serving::Healthy).or_else(|| sum(Serving::Withheld)))
                .or_else(|| self.snapshot.rules.fail_open.then(|| sum(Serving::Everybody))?)
                .unwrap_or(Totals { in_flight: 0, weight: 0, serving: Serving::Healthy })
        })
    }
}
