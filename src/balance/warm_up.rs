//! Moves keys one by one after a change, so that no cache is asked for all of them at once.
//!
//! Each key has a fixed *turn* between 0 and 1. A change starts a sweep over the turns. When any
//! sweep reaches a key, the key adopts the placement that is newest at that moment, and until then
//! it keeps the one that it had. So changes that overlap need no special case.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Seat, Snapshot};
use crate::clock::Time;
use crate::placement::Placement;

/// Earlier placements that are kept. Past this, the keys of the shortest-lived one move early.
const MAX_PAST: usize = 16;

/// Makes a key's turn independent of its place.
const TURN_SEED: u64 = 0x7761_726d;

/// The changes whose sweeps still matter, oldest first.
#[derive(Clone, Default)]
pub(super) struct History {
    past: Vec<Past>,
    /// The change that brought the snapshot's own placement.
    latest: Change,
}

#[derive(Clone, Default)]
struct Change {
    at: Time,
    sweep: Duration,
    /// For each member of the placement that it brought: whether it had no keys before.
    joined: Vec<bool>,
}

#[derive(Clone)]
struct Past {
    change: Change,
    placement: Arc<Placement>,
    links: Vec<Link>,
}

/// What has become of a member of an earlier placement.
#[derive(Clone, Copy)]
enum Link {
    Seat(usize),
    /// Removed or drained; for good, since its keys have gone elsewhere.
    Left {
        was_serving: bool,
    },
}

/// How one key is to be served now.
#[derive(Clone, Copy)]
pub(super) struct Route<'a> {
    /// The earlier placement that the key still follows.
    past: Option<&'a Past>,
    /// `None` if the key need not wait for any backend's warm-up.
    turn: Option<f64>,
}

impl History {
    pub fn extended<T>(&self, old: &Snapshot<T>, new: &Snapshot<T>, now: Time) -> Self {
        if new.rules.warm_up.is_zero() || old.seats.iter().all(|seat| seat.weight == 0) {
            return Self::default();
        }
        let places: HashMap<&str, usize> = (new.seats.iter().enumerate())
            .filter(|(_, seat)| seat.weight > 0)
            .map(|(place, seat)| (seat.backend.name.as_str(), place))
            .collect();
        let link = |seat: &Seat<T>| match places.get(seat.backend.name.as_str()) {
            Some(&place) if seat.weight > 0 => Link::Seat(place),
            _ => Link::Left { was_serving: seat.backend.is_healthy(now) },
        };
        let links: Vec<Link> = old.seats.iter().map(link).collect();
        let mut past = self.past.clone();
        for earlier in past.iter_mut().flat_map(|past| &mut past.links) {
            if let Link::Seat(place) = *earlier {
                *earlier = links[place];
            }
        }

        let same_keys = old.placement.fingerprint() == new.placement.fingerprint()
            && (old.seats.iter().zip(&links))
                .all(|(s, link)| s.weight == 0 || matches!(link, Link::Seat(_)));
        let mut joined: Vec<bool> = new.seats.iter().map(|seat| seat.weight > 0).collect();
        for (old_place, link) in links.iter().enumerate() {
            if let Link::Seat(place) = *link {
                joined[place] = same_keys && self.latest.has_joined(old_place);
            }
        }
        if same_keys {
            return Self { past, latest: Change { joined, ..self.latest } };
        }

        past.push(Past { change: self.latest.clone(), placement: old.placement.clone(), links });
        if past.len() > MAX_PAST {
            let reign = |&n: &usize| past[n + 1].change.at.since(past[n].change.at);
            past.remove((1..MAX_PAST).min_by_key(reign).unwrap_or(1));
        }
        Self { past, latest: Change { at: now, sweep: new.rules.warm_up, joined } }
    }

    /// Drops everything before the newest change that is swept and whose joiners are warm.
    pub fn pruned<T>(&self, snapshot: &Snapshot<T>, now: Time) -> Option<Self> {
        let settled = (1..=self.past.len()).rev().find(|&step| {
            let change = self.change(step);
            let mut joiners = (0..change.joined.len()).filter(|&member| change.joined[member]);
            change.at + change.sweep <= now
                && joiners.all(|member| match self.link(step, member) {
                    Link::Seat(place) => snapshot.admits(&snapshot.seats[place], 1.0, now),
                    Link::Left { .. } => true,
                })
        })?;
        Some(Self { past: self.past[settled..].to_vec(), latest: self.latest.clone() })
    }

    /// Steps number the past placements; the one after the last is the present placement.
    fn change(&self, step: usize) -> &Change {
        self.past.get(step).map_or(&self.latest, |past| &past.change)
    }

    fn link(&self, step: usize, member: usize) -> Link {
        self.past.get(step).map_or(Link::Seat(member), |past| past.links[member])
    }

    /// The step that was newest when a sweep last passed this turn.
    fn step_at(&self, turn: f64, now: Time) -> usize {
        let steps = || 0..=self.past.len();
        let passes = steps().map(|step| self.change(step)).map(|c| c.at + c.sweep.mul_f64(turn));
        let last_pass = passes.filter(|&pass| pass <= now).max();
        steps().rev().find(|&step| Some(self.change(step).at) <= last_pass).unwrap_or(0)
    }
}

impl Change {
    fn has_joined(&self, member: usize) -> bool {
        self.joined.get(member) == Some(&true)
    }
}

impl<T> Snapshot<T> {
    /// How far a backend is through its warm-up, from 0 to 1; `None` if it is in none.
    pub fn warm_up_progress(&self, place: usize, now: Time) -> Option<f64> {
        let history = &self.history;
        let joined = (1..=history.past.len()).rev().find(|&step| {
            let is_it = |member| matches!(history.link(step, member), Link::Seat(p) if p == place);
            history.change(step).joined.iter().enumerate().any(|(m, &joined)| joined && is_it(m))
        });
        let joining = joined.map(|step| history.change(step)).map(|c| progress(c.at, c.sweep, now));
        let least = joining.unwrap_or(1.0).min(self.recovery(&self.seats[place], now));
        (least < 1.0).then_some(least)
    }

    /// How far the latest change of placement has been carried out; `None` if it is complete.
    pub fn change_progress(&self, now: Time) -> Option<f64> {
        let latest = &self.history.latest;
        Some(progress(latest.at, latest.sweep, now)).filter(|&done| done < 1.0)
    }

    #[inline]
    pub(super) fn route(&self, key: &[u8], now: Time) -> Route<'_> {
        if self.rules.warm_up.is_zero() {
            return Route { past: None, turn: None };
        }
        self.route_by_turn(key, now)
    }

    fn route_by_turn(&self, key: &[u8], now: Time) -> Route<'_> {
        let hash = xxh3_64_with_seed(self.placement.deciding_part(key), TURN_SEED);
        let turn = (hash >> 11) as f64 / (1u64 << 53) as f64;
        let history = &self.history;
        if history.past.is_empty() {
            return Route { past: None, turn: Some(turn) };
        }
        let placement =
            |step| history.past.get(step).map_or(&self.placement, |p: &Past| &p.placement);

        // Under Maglev or jump the next candidate is not the previous home, so a key whose new home
        // is not ready for it has to wait in the previous placement.
        let mut step = history.step_at(turn, now);
        while step > 0
            && let Some(home) = placement(step).home(key)
            && history.change(step).has_joined(home)
            && let Link::Seat(place) = history.link(step, home)
            && !self.admits(&self.seats[place], turn, now)
        {
            step -= 1;
        }

        // A key whose backend has left is cold wherever it goes, so it goes on at once.
        let mut turn = Some(turn);
        while let Some(past) = history.past.get(step) {
            let serving =
                past.placement.candidates(key).map(|m| past.links[m]).find(|link| match *link {
                    Link::Seat(place) => self.seats[place].backend.is_healthy(now),
                    Link::Left { was_serving } => was_serving,
                });
            if matches!(serving, Some(Link::Seat(_))) {
                break;
            }
            (step, turn) = (step + 1, None);
        }
        Route { past: history.past.get(step), turn }
    }

    fn admits(&self, seat: &Seat<T>, turn: f64, now: Time) -> bool {
        seat.backend.is_healthy(now) && turn <= self.recovery(seat, now)
    }

    fn recovery(&self, seat: &Seat<T>, now: Time) -> f64 {
        let since = seat.backend.warming_since().filter(|&since| since <= now);
        since.map_or(1.0, |since| progress(since, self.rules.warm_up, now))
    }
}

impl<'a> Route<'a> {
    /// The key's candidates in the placement that it follows, less those that have left.
    #[inline]
    pub fn candidates<T>(
        self,
        snapshot: &'a Snapshot<T>,
        key: &[u8],
    ) -> impl Iterator<Item = &'a Seat<T>> + use<'a, T> {
        let placement = self.past.map_or(&snapshot.placement, |past| &past.placement);
        placement.candidates(key).filter_map(move |member| {
            match self.past.map_or(Link::Seat(member), |past| past.links[member]) {
                Link::Seat(place) => Some(&snapshot.seats[place]),
                Link::Left { .. } => None,
            }
        })
    }

    pub fn is_in_the_past(self) -> bool {
        self.past.is_some()
    }

    /// Whether the key's turn on this recovering backend is still to come.
    #[inline]
    pub fn must_wait<T>(self, snapshot: &Snapshot<T>, seat: &Seat<T>, now: Time) -> bool {
        self.turn.is_some_and(|turn| turn > snapshot.recovery(seat, now))
    }
}

fn progress(since: Time, span: Duration, now: Time) -> f64 {
    if span.is_zero() { 1.0 } else { now.since(since).div_duration_f64(span).min(1.0) }
}
