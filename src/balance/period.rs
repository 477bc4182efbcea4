//! A stretch of time in the life of a backend.

use crate::clock::Time;

/// Periods that are remembered for each backend. Before them it counts as having been out.
const MAX_PERIODS: usize = 32;

#[derive(Clone, Copy, Debug)]
pub(super) struct Period {
    pub from: Time,
    /// The first instant after it, or [`Time::NEVER`] while it lasts.
    pub until: Time,
    /// Whether the backend took its keys one by one at the start.
    pub warms_up: bool,
}

/// Periods that have ended, oldest first.
#[derive(Clone, Debug, Default)]
pub(super) struct Periods(Vec<Period>);

impl Period {
    /// Its end if that has come by this time, and otherwise its start.
    pub fn last_change(self, at: Time) -> Time {
        if self.until <= at { self.until } else { self.from }
    }

    /// The part that lies in both, if any does. Whichever began later decides on the warm-up.
    pub fn within(self, other: Self) -> Option<Self> {
        let later = if self.from > other.from { self } else { other };
        let until = self.until.min(other.until);
        (later.from < until).then_some(Self { until, ..later })
    }
}

impl Periods {
    pub fn push(&mut self, period: Period) {
        self.0.push(period);
        self.0.drain(..self.0.len().saturating_sub(MAX_PERIODS));
    }

    pub fn iter(&self) -> impl Iterator<Item = Period> {
        self.0.iter().copied()
    }

    /// The last that had begun by this time.
    pub fn latest(&self, at: Time) -> Option<Period> {
        self.0.iter().rfind(|period| period.from <= at).copied()
    }

    pub fn has_any_before(&self, horizon: Time) -> bool {
        self.0.first().is_some_and(|period| period.until < horizon)
    }

    pub fn forget_before(&mut self, horizon: Time) {
        self.0.retain(|period| period.until >= horizon);
    }
}
