//! When one backend was *placed*, which means in its pool and not drained, and what it did then.

use std::time::Duration;

use super::Backend;
use super::period::{Period, Periods};
use crate::clock::Time;

/// A backend that joins unhealthy is awaited for this many warm-ups. It may never come, and until
/// then it holds back both its keys and the release of old tables.
const MAX_AWAITED: u32 = 3;

/// While the backend is placed, its own health completes the record. One that has left the pool is
/// passed to the methods as `None`.
#[derive(Clone, Default)]
pub(super) struct Record {
    /// The period that is under way.
    pub placed: Option<Period>,
    /// When keys stop waiting for it, if it has not served in that period by then.
    awaited_until: Time,
    /// When it was placed and healthy before that.
    served: Periods,
    /// When it was awaited before that.
    awaited: Periods,
}

impl Record {
    /// Begins a period, unless one is under way.
    pub fn place(&mut self, now: Time, warm_up: Duration) {
        if self.placed.is_none() {
            let warms_up = !warm_up.is_zero();
            self.placed = Some(Period { from: now, until: Time::NEVER, warms_up });
            self.awaited_until = now + warm_up.saturating_mul(MAX_AWAITED);
        }
    }

    /// Ends the period that is under way, and keeps what the backend's health says of it.
    pub fn unplace<T>(&mut self, backend: &Backend<T>, now: Time) {
        let Some(placed) = self.placed.take() else { return };
        let placed = Period { until: now, ..placed };
        let mut first_served = now;
        for period in backend.periods().filter_map(|period| period.within(placed)) {
            first_served = first_served.min(period.from);
            self.served.push(period);
        }
        if placed.warms_up && placed.from < first_served {
            self.awaited.push(Period { until: first_served.min(self.awaited_until), ..placed });
        }
    }

    /// The last period to have begun by this time in which the backend was placed and healthy.
    pub fn served<T>(&self, backend: Option<&Backend<T>>, at: Time) -> Option<Period> {
        self.served_since_placed(backend, at).or_else(|| self.served.latest(at))
    }

    /// The last period to have begun by this time in which the backend was *awaited*: lately placed with
    /// a warm-up, and not healthy so far. It may be left out once the backend has served.
    pub fn awaited<T>(&self, backend: Option<&Backend<T>>, at: Time) -> Option<Period> {
        let placed = self.placed.filter(|placed| placed.warms_up && placed.from <= at);
        let waiting = placed.filter(|_| self.served_since_placed(backend, at).is_none());
        waiting
            .map(|placed| Period { until: self.awaited_until, ..placed })
            .or_else(|| self.awaited.latest(at))
    }

    fn served_since_placed<T>(&self, backend: Option<&Backend<T>>, at: Time) -> Option<Period> {
        let placed = self.placed.filter(|placed| placed.from <= at)?;
        backend?.period(at)?.within(placed)
    }

    /// Whether any period that has ended did so before this time.
    pub fn has_past_before(&self, horizon: Time) -> bool {
        self.served.has_any_before(horizon) || self.awaited.has_any_before(horizon)
    }

    pub fn forget_before(&mut self, horizon: Time) {
        self.served.forget_before(horizon);
        self.awaited.forget_before(horizon);
    }
}
