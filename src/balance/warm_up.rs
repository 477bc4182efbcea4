//! Moves keys one by one after a change, so that no cache is asked for all of them at once.
//!
//! A key's *target* is its first usable candidate in the newest placement, and its *turn* is a fixed
//! fraction between 0 and 1. The key stays on the backend that it is on until one of these happens:
//!
//! - That backend becomes unusable. The key is then cold wherever it goes, so it goes at once.
//! - Its target has stayed the same for its turn times the `warm-up` that was set at the start of
//!   that wait. The wait does not begin while a better candidate has joined but is yet to serve, since
//!   the key would then move twice. Such a candidate is awaited for three warm-ups at most.
//!
//! Either way it goes straight to its target. Here is a key with the turn 0.5 and `warm-up: 60s`:
//!
//! | time | event | target | backend | why |
//! | --: | --- | --- | --- | --- |
//! | 0 | | A | A | |
//! | 100 | B joins | B | A | It waits until 130. |
//! | 120 | C joins | C | A | A new target starts a new wait, until 150. It never visits B. |
//! | 125 | D, which is not its target, recovers | C | A | That is nothing to this key. |
//! | 140 | `warm-up` becomes 0s | C | A | A wait keeps the length that it began with. |
//! | 150 | | C | C | Its turn has come. |
//! | 160 | C fails | B | B | Its backend is unusable. |
//!
//! Nothing is stored for a key. A pick goes back through the [history](super::history) to the last
//! target that the key waited out, and then forward through the failures that drove it on. Changes
//! that did not touch the key's first candidates cost it nothing.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::bound::Bound;
use super::history::{BackendId, Table};
use super::period::Period;
use super::{Reason, Seat, Snapshot};
use crate::clock::Time;

/// Makes a key's turn independent of its place.
const TURN_SEED: u64 = 0x7761_726d;

/// The fraction of a warm-up after which a key moves, in units of 2⁻⁶⁴.
#[derive(Clone, Copy)]
struct Turn(u64);

/// A key's target at some time.
#[derive(Clone, Copy)]
struct Target {
    backend: BackendId,
    /// It has been the target since this time at least.
    since: Time,
    /// False if the backend returned at that time without a warm-up.
    warms_up: bool,
    /// A backend ahead of it has lately joined and is yet to serve.
    is_stopgap: bool,
}

/// How one key is to be served now, in a pool that warms up.
pub(super) struct Route<'a, T> {
    snapshot: &'a Snapshot<T>,
    /// The backend that the key is on, and why it is that one.
    pub seat: &'a Seat<T>,
    pub reason: Reason,
    turn: Turn,
    now: Time,
}

impl Turn {
    /// When the turn comes in a warm-up of this start and length.
    fn comes(self, start: Time, length: Duration) -> Time {
        let length = (Time::ZERO + length).0;
        start + Duration::from_nanos(((u128::from(length) * u128::from(self.0)) >> 64) as u64)
    }
}

impl<T> Snapshot<T> {
    /// How far a backend is through its warm-up, from 0 to 1; `None` if it is in none.
    pub fn warm_up_progress(&self, place: usize, now: Time) -> Option<f64> {
        let start = self.warm_up_start(place, now)?;
        progress(start, self.history.warm_up_at(start), now)
    }

    /// How far the latest change of placement has been carried out; `None` if it is complete.
    pub fn change_progress(&self, now: Time) -> Option<f64> {
        let start = self.history.changed();
        progress(start, self.history.warm_up_at(start), now)
    }

    /// When the backend last joined or recovered, if that began a warm-up.
    fn warm_up_start(&self, place: usize, now: Time) -> Option<Time> {
        let placed = self.history.placed(place)?;
        let healthy = self.seats[place].backend.period(now).filter(|period| period.until > now);
        let Period { from, warms_up, .. } = healthy.map_or(Some(placed), |p| p.within(placed))?;
        warms_up.then_some(from)
    }

    /// `None` if no key waits for anything, or if no backend is healthy.
    #[inline]
    pub(super) fn route(
        &self,
        key: &[u8],
        bound: &mut Bound<T>,
        now: Time,
    ) -> Option<Route<'_, T>> {
        if self.history.is_off() { None } else { self.route_by_turn(key, bound, now) }
    }

    fn route_by_turn(&self, key: &[u8], bound: &mut Bound<T>, now: Time) -> Option<Route<'_, T>> {
        // A worker may have read the clock just before this snapshot was made.
        let now = now.max(self.history.changed());
        let turn = Turn(xxh3_64_with_seed(self.placement.deciding_part(key), TURN_SEED));
        let route = |seat, reason| Some(Route { snapshot: self, seat, reason, turn, now });

        let home = &self.seats[self.placement.home(key)?];
        let since = home.backend.usable_from().max(self.history.changed());
        let is_home_healthy = since <= now;
        if is_home_healthy && self.has_surely_waited(turn, since, now) {
            return route(home, Reason::Home);
        } else if !is_home_healthy && !bound.is_anybody_healthy() {
            return None;
        }
        let seat = &self.seats[self.history.place(self.backend_of(key, turn, now)?)?];
        match is_home_healthy {
            _ if std::ptr::eq(seat, home) => route(seat, Reason::Home),
            true => route(seat, Reason::WarmUp),
            false => route(seat, Reason::Failover),
        }
    }

    /// Whether a wait that began at `since`, or at any time before, is over at `end`.
    fn has_surely_waited(&self, turn: Turn, since: Time, end: Time) -> bool {
        since < self.history.horizon() || turn.comes(since, self.history.longest()) <= end
    }

    /// The backend that the key is on.
    fn backend_of(&self, key: &[u8], turn: Turn, now: Time) -> Option<BackendId> {
        let (mut backend, mut time) = self.last_waited_for(key, turn, now)?;
        while let Some(period) = self.history.served(&self.seats, backend, time)
            && time < period.until
            && period.until <= now
        {
            time = period.until;
            backend = self.target(key, time)?.backend;
        }
        Some(backend)
    }

    /// The last target that the key waited out, and the last instant at which that was the target.
    fn last_waited_for(&self, key: &[u8], turn: Turn, now: Time) -> Option<(BackendId, Time)> {
        let (mut target, mut end) = (self.target(key, now)?, now);
        while !self.was_surely_reached(target, turn, end) {
            let just_before = Time(target.since.0 - 1);
            // If nobody was usable, the key had nowhere to wait.
            let Some(earlier) = self.target(key, just_before) else { break };
            if (earlier.backend, earlier.is_stopgap) != (target.backend, target.is_stopgap) {
                let due = turn.comes(target.since, self.history.warm_up_at(target.since));
                if due <= end && !target.is_stopgap {
                    break;
                }
                end = just_before;
            }
            target = earlier;
        }
        Some((target.backend, end))
    }

    /// Whether the key was on this target at `end`, whatever came before.
    fn was_surely_reached(&self, target: Target, turn: Turn, end: Time) -> bool {
        if target.is_stopgap {
            target.since < self.history.horizon()
        } else {
            !target.warms_up || self.has_surely_waited(turn, target.since, end)
        }
    }

    fn target(&self, key: &[u8], at: Time) -> Option<Target> {
        let table = self.history.table_at(at);
        // The last time that the order changed, or anything about a backend ahead of the target.
        let mut since = table.since.min(at);
        let mut is_stopgap = false;
        table.find(key, |backend| {
            let served = self.history.served(&self.seats, backend, at);
            if let Some(Period { from, warms_up, .. }) = served.filter(|period| period.until > at) {
                let warms_up = warms_up || from < since;
                return Some(Target { backend, since: since.max(from), warms_up, is_stopgap });
            }
            let awaited = self.history.awaited(&self.seats, backend, at);
            is_stopgap |= awaited.is_some_and(|period| period.until > at);
            for period in served.into_iter().chain(awaited) {
                since = since.max(period.last_change(at));
            }
            None
        })
    }
}

impl<'a, T> Route<'a, T> {
    /// Where the key may go besides its own backend, for overflow, retries and replicas. They come in
    /// the order of the last table that the key's turn has come in, since its copies are there, and
    /// leave out the backends that are still warming up to it.
    pub fn others(&self, key: &[u8]) -> impl Iterator<Item = &'a Seat<T>> + use<'a, T> {
        let Self { snapshot, seat: own, turn, now, .. } = *self;
        let history = &snapshot.history;
        let has_come = move |start| turn.comes(start, history.warm_up_at(start)) <= now;
        let tables = history.tables();
        let table: &Table =
            tables.iter().rfind(|table| has_come(table.since)).unwrap_or(&tables[0]);
        (table.placement.candidates(key))
            .filter_map(move |member| history.place(table.backend(member)?))
            .filter(move |&place| snapshot.warm_up_start(place, now).is_none_or(has_come))
            .map(move |place| &snapshot.seats[place])
            .filter(move |seat| !std::ptr::eq(*seat, own))
    }
}

fn progress(start: Time, length: Duration, now: Time) -> Option<f64> {
    let elapsed = now.since(start);
    (elapsed < length).then(|| elapsed.div_duration_f64(length))
}
