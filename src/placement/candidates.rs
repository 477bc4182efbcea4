//! The ordered list of a key's candidates, worked out only as far as it is read.

use std::collections::HashMap;
use std::fmt;

use super::member::Index;
use super::ranking::Ranking;
use super::ring::{Clockwise, Point};
use super::scratch::Scratch;
use super::{Member, Placement, Spot};

/// The members that a key prefers, best first. Made by [`Placement::candidates`].
pub struct Candidates<'a> {
    placement: &'a Placement,
    state: State<'a>,
}

enum State<'a> {
    Empty,
    Fresh(Spot),
    AfterHome(Spot),
    Walking(Walk<'a>),
}

impl<'a> Candidates<'a> {
    #[inline]
    pub(super) fn new(placement: &'a Placement, spot: Option<Spot>) -> Self {
        Self { placement, state: spot.map_or(State::Empty, State::Fresh) }
    }

    fn begin_walk(&mut self, spot: Spot) -> Option<usize> {
        let mut walk = Walk::new(self.placement, spot);
        let next = walk.next();
        self.state = State::Walking(walk);
        next
    }
}

impl Iterator for Candidates<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        match &mut self.state {
            State::Empty => None,
            &mut State::Fresh(spot) => {
                self.state = State::AfterHome(spot);
                Some(spot.home.into())
            }
            &mut State::AfterHome(spot) => self.begin_walk(spot),
            State::Walking(walk) => walk.next(),
        }
    }
}

impl fmt::Debug for Candidates<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Candidates").finish_non_exhaustive()
    }
}

/// The members' zones, numbered. Members without a zone share one.
pub(super) struct Zones {
    of: Vec<usize>,
    count: usize,
}

impl Zones {
    pub fn new(members: &[Member]) -> Self {
        let mut numbers = HashMap::new();
        let mut of = vec![0; members.len()];
        for (place, member) in members.iter().enumerate().filter(|(_, m)| m.weight > 0) {
            let next = numbers.len();
            of[place] = *numbers.entry(&member.zone).or_insert(next);
        }
        Self { of, count: numbers.len() }
    }
}

/// Everything after the home.
struct Walk<'a> {
    placement: &'a Placement,
    spot: Spot,
    ring: Option<Clockwise<'a>>,
    places: Option<&'a [Option<Index>]>,
    ranking: Ranking,
    unseen: usize,
    scratch: Scratch,
}

impl<'a> Walk<'a> {
    fn new(placement: &'a Placement, spot: Spot) -> Self {
        let home = usize::from(spot.home);
        let mut scratch = Scratch::for_members(placement.shares.len());
        scratch.see(home);
        scratch.zones_seen.extend(placement.zones.iter().map(|zones| zones.of[home]));
        let ring = placement.algorithm.as_ref().and_then(|algorithm| algorithm.ring());
        Self {
            placement,
            spot,
            ring: ring.map(|ring| ring.clockwise(spot.at)),
            places: placement.algorithm.as_ref().and_then(|algorithm| algorithm.places()),
            ranking: Ranking::default(),
            unseen: placement.scores.len() - 1,
            scratch,
        }
    }

    fn next(&mut self) -> Option<usize> {
        if let Some(zones) = &self.placement.zones {
            while self.scratch.zones_seen.len() < zones.count {
                let member = self.next_distinct()?;
                if !self.scratch.zones_seen.contains(&zones.of[member]) {
                    self.scratch.zones_seen.push(zones.of[member]);
                    return Some(member);
                }
                self.scratch.deferred.push_back(member);
            }
        }
        self.scratch.deferred.pop_front().or_else(|| self.next_distinct())
    }

    fn next_distinct(&mut self) -> Option<usize> {
        while self.unseen > 0 {
            let member = usize::from(self.next_any()?);
            if self.scratch.see(member) {
                self.unseen -= 1;
                return Some(member);
            }
        }
        None
    }

    /// The ranking also ends a ring's list: a peer's rounding can leave a member without a point.
    fn next_any(&mut self) -> Option<Index> {
        let member = |point: &Point| match self.places {
            Some(places) => places[usize::from(point.owner)],
            None => Some(point.owner),
        };
        if let Some(member) = self.ring.as_mut().and_then(|ring| ring.find_map(member)) {
            return Some(member);
        }
        self.ranking.next(&self.placement.scores, self.spot.at, &mut self.scratch.ranking)
    }
}
