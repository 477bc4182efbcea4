//! Whether anybody can hold a backend's keys while it warms up.
//!
//! After a failure of the whole pool nobody can, and a warm-up would pile every key on the first
//! backend to return.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use super::{Backend, Seat, Snapshot};
use crate::clock::Time;

/// Backends that return within this time of each other return together.
const SAME_RECOVERY: Duration = Duration::from_secs(5);

/// The longest that a search which found nobody is believed.
const SEARCH_AGAIN: Duration = Duration::from_millis(100);

/// What the last search found, so that a round of probes does not search once for each backend.
#[derive(Default)]
pub(super) struct LastSearch {
    found: AtomicUsize,
    nobody_until: AtomicU64,
}

impl<T> Snapshot<T> {
    /// Whether another backend has been serving a recovering one's keys.
    pub fn has_stand_in(&self, now: Time) -> bool {
        let LastSearch { found, nobody_until } = &self.last_search;
        if self.seats.get(found.load(Relaxed)).is_some_and(|seat| seat.stands_in_from() <= now) {
            return true;
        } else if now < Time(nobody_until.load(Relaxed)) {
            return false;
        }
        let mut search_again = now + SEARCH_AGAIN;
        for (place, from) in self.seats.iter().map(Seat::stands_in_from).enumerate() {
            if from <= now {
                found.store(place, Relaxed);
                return true;
            }
            search_again = search_again.min(from);
        }
        nobody_until.store(search_again.0, Relaxed);
        false
    }

    /// Whether a backend whose keys have been withheld `since` then is to take them back gradually.
    /// After a brief time it still holds them, unless it had yet to get them all.
    pub fn warms_up_on_release(
        &self,
        backend: &Backend<T>,
        since: Time,
        is_brief: bool,
        now: Time,
    ) -> bool {
        let was_warming_up = || {
            let place = self.seats.iter().position(|seat| std::ptr::eq(&*seat.backend, backend));
            let just_before = Time(since.0.saturating_sub(1));
            place.is_some_and(|place| self.warm_up_progress(place, just_before).is_some())
        };
        !self.history.is_off()
            && self.has_stand_in(now)
            && (!is_brief || backend.is_out(since) || was_warming_up())
    }

    /// Notes that the backends in these places, in ascending order, got new addresses with this
    /// snapshot. Each is now an empty cache, so it warms up if a backend that stayed can stand in.
    pub fn note_new_addresses(&self, places: &[usize], now: Time) {
        let stands_in = |(place, seat): (usize, &Seat<T>)| {
            seat.stands_in_from() <= now
                && self.history.was_placed_before(place, now)
                && places.binary_search(&place).is_err()
        };
        let warm_up = !places.is_empty()
            && !self.rules.warm_up.is_zero()
            && self.seats.iter().enumerate().any(stands_in);
        for &place in places {
            self.seats[place].backend.health(|health| health.new_address(warm_up, now));
        }
    }
}

impl<T> Seat<T> {
    fn stands_in_from(&self) -> Time {
        match self.backend.usable_from() {
            _ if self.weight == 0 => Time::NEVER,
            Time::ZERO => Time::ZERO,
            since => since + SAME_RECOVERY,
        }
    }
}
