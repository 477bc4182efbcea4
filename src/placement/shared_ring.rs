//! limpet's own ring, whose points are shared by every placement that leaves some backends out.
//!
//! A backend's points depend on its name and weight alone. So a search that skips the points of the
//! absent finds just what it would in a ring that was built without them, and a drain or its undoing
//! needs no new ring.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::member::{Active, Index};
use super::ring::{self, MAX_POINTS, Ring};
use super::{Algorithm, Member, Spot};

/// A ring is given up once it is this many times as large as the listed backends need.
const MAX_UNLISTED: u64 = 8;

/// Once a search has to skip this many points for each that counts, it gets a small ring of its own.
const MAX_SKIPPED: u64 = 64;

/// Looking up one point costs about as much as passing over this many.
const LOOKUP_COST: u64 = 16;

/// Slots that are tried before it pays to keep track of the owners that were already seen.
const NEARBY: usize = 32;

/// The points of its *owners*, which are the members that it was built from.
struct Points {
    ring: Ring<fn(&[u8]) -> u64>,
    vnodes: u32,
    owners: Vec<Owner>,
    by_name: HashMap<String, Index>,
    weight: u64,
    /// How much of the ring each owner has while nobody is left out.
    arcs: Vec<u64>,
}

#[derive(Clone, Copy)]
struct Owner {
    seed: u64,
    weight: u32,
}

/// Points as one list of members sees them.
struct Subset {
    points: Arc<Points>,
    /// Each owner's place among the members, unless it is left out.
    places: Vec<Option<Index>>,
    /// How much of the ring each owner has. Whole numbers come out the same by any way of counting.
    arcs: Vec<u64>,
}

/// What one placement has of a ring.
pub(super) struct SharedRing {
    /// Includes the points of those who are left out, for their return.
    all: Arc<Points>,
    /// Each member's number among the owners of `all`, if it has a weight.
    owners: Vec<Option<Index>>,
    /// A subset of `all`, unless nearly everybody is left out. `None` if everybody is.
    searched: Option<Arc<Subset>>,
}

/// What a new [`SharedRing`] keeps of an earlier one, and what it builds.
struct Plan<'a> {
    all: Source<'a>,
    /// `None` if searches go through `all`.
    searched: Option<Source<'a>>,
}

enum Source<'a> {
    Kept(&'a Arc<Points>),
    Built(Cow<'a, [Member]>),
}

impl<'a> Plan<'a> {
    fn new(vnodes: u32, members: &'a [Member], earlier: Option<&'a SharedRing>) -> Self {
        let earlier = earlier.filter(|earlier| earlier.all.vnodes == vnodes);
        let all = match earlier.map(|earlier| &earlier.all) {
            Some(all) if all.covers(members) && !all.is_mostly_unlisted(members) => {
                Source::Kept(all)
            }
            Some(all) => Source::Built(all.with_drained(members).into()),
            None => Source::Built(members.into()),
        };
        let most_weight = total_weight(members) * MAX_SKIPPED;
        let searched = (all.weight() > most_weight).then(|| {
            let last = earlier.and_then(|earlier| Some(&earlier.searched.as_ref()?.points));
            last.filter(|points| points.weight <= most_weight && points.covers(members))
                .map_or(Source::Built(members.into()), Source::Kept)
        });
        Self { all, searched }
    }
}

impl Source<'_> {
    fn weight(&self) -> u64 {
        match self {
            Self::Kept(points) => points.weight,
            Self::Built(members) => total_weight(members),
        }
    }

    fn points(self, vnodes: u32) -> Option<Arc<Points>> {
        match self {
            Self::Kept(points) => Some(points.clone()),
            Self::Built(members) => Points::new(vnodes, &members),
        }
    }
}

impl SharedRing {
    /// The members of each ring that [`Self::new`] would build, in its order.
    pub fn to_build<'a>(
        vnodes: u32,
        members: &'a [Member],
        earlier: Option<&'a Self>,
    ) -> impl Iterator<Item = Cow<'a, [Member]>> {
        let Plan { all, searched } = Plan::new(vnodes, members, earlier);
        [Some(all), searched].into_iter().filter_map(|source| match source? {
            Source::Kept(_) => None,
            Source::Built(members) => Some(members),
        })
    }

    /// Builds only what `earlier` cannot supply. `None` if there would be no point to keep.
    pub fn new(vnodes: u32, members: &[Member], earlier: Option<&Self>) -> Option<Self> {
        let plan = Plan::new(vnodes, members, earlier);
        let all = plan.all.points(vnodes)?;
        let points = plan.searched.map_or_else(|| Some(all.clone()), |own| own.points(vnodes));
        let last = earlier.and_then(|earlier| earlier.searched.as_deref());
        Some(Self {
            owners: members.iter().map(|member| all.owner(member)).collect(),
            all,
            searched: points.map(|points| Arc::new(Subset::new(points, members, last))),
        })
    }

    /// Where nobody is left out or renumbered, a search goes straight to the points.
    pub fn algorithm(&self) -> Option<Arc<dyn Algorithm>> {
        let subset = self.searched.as_ref()?;
        let is_whole = (subset.points.owners.iter().zip(&subset.places).zip(0..))
            .all(|((owner, &place), index)| owner.weight == 0 || place == Some(index));
        Some(if is_whole { subset.points.clone() } else { subset.clone() })
    }

    pub fn has_the_points_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.all, &other.all)
    }

    pub fn owner_count(&self) -> usize {
        self.all.owners.len()
    }

    pub fn owner_of(&self, member: usize) -> Option<usize> {
        self.owners[member].map(usize::from)
    }

    /// Goes clockwise from the key through all the owners, left out or not.
    pub fn find_owner<R>(
        &self,
        key: &[u8],
        mut accept: impl FnMut(usize) -> Option<R>,
    ) -> Option<R> {
        let ring: &Ring = &self.all.ring;
        let mut owners = ring.clockwise(self.all.locate(key).at).map(|p| usize::from(p.owner));
        if let Some(found) = owners.by_ref().take(NEARBY).find_map(&mut accept) {
            return Some(found);
        }
        let mut seen = vec![false; self.all.owners.len()];
        let distinct = owners.filter(|&owner| !std::mem::replace(&mut seen[owner], true));
        distinct.take(self.all.by_name.len()).find_map(accept)
    }
}

impl Points {
    /// `None` if no member has a weight.
    fn new(vnodes: u32, members: &[Member]) -> Option<Arc<Self>> {
        let owner = |m: &Member| Owner { seed: xxh3_64(m.name.as_bytes()), weight: m.weight };
        let owners: Vec<Owner> = members.iter().map(owner).collect();
        let active = Active::list(members);
        let weight = Active::total_weight(&active);
        if weight == 0 {
            return None;
        }
        let by_name = Active::by_name(&active);
        let points = || {
            by_name.iter().flat_map(|&Active { index, .. }| {
                owners[usize::from(index)].positions(vnodes).map(move |at| (at, index))
            })
        };
        let ring = Ring::new(ring::sorted(points), xxh3_64 as fn(&[u8]) -> u64);
        let arcs = ring.arcs(owners.len(), |_| true);
        let by_name = active.iter().map(|member| (member.name.to_owned(), member.index)).collect();
        Some(Arc::new(Self { ring, vnodes, owners, by_name, weight, arcs }))
    }

    /// The owner that has exactly this member's points.
    fn owner(&self, member: &Member) -> Option<Index> {
        let owner = *self.by_name.get(&member.name)?;
        (self.owners[usize::from(owner)].weight == member.weight).then_some(owner)
    }

    fn weight_of(&self, name: &str) -> u32 {
        self.by_name.get(name).map_or(0, |&owner| self.owners[usize::from(owner)].weight)
    }

    fn covers(&self, members: &[Member]) -> bool {
        members.iter().all(|member| member.weight == 0 || self.owner(member).is_some())
    }

    fn is_mostly_unlisted(&self, members: &[Member]) -> bool {
        let listed: u64 = members.iter().map(|m| u64::from(self.weight_of(&m.name))).sum();
        listed * MAX_UNLISTED < self.weight
    }

    /// The members for the next ring. The drained keep the weight that they have here, if they fit.
    fn with_drained(&self, members: &[Member]) -> Vec<Member> {
        let mut all = members.to_vec();
        for member in all.iter_mut().filter(|member| member.weight == 0) {
            member.weight = self.weight_of(&member.name);
        }
        let fits = total_weight(&all) * u64::from(self.vnodes) <= MAX_POINTS;
        if fits { all } else { members.to_vec() }
    }
}

impl Owner {
    /// Point `j` is XXH3 of `j` as eight little-endian bytes, seeded with XXH3 of the name.
    fn positions(self, vnodes: u32) -> impl Iterator<Item = u64> {
        let count = u64::from(self.weight) * u64::from(vnodes);
        (0..count).map(move |j| xxh3_64_with_seed(&j.to_le_bytes(), self.seed))
    }
}

impl Subset {
    fn new(points: Arc<Points>, members: &[Member], last: Option<&Self>) -> Self {
        let mut places = vec![None; points.owners.len()];
        for (member, place) in members.iter().zip(0..) {
            if let Some(owner) = points.owner(member) {
                places[usize::from(owner)] = Some(place);
            }
        }
        let (mut present, mut arcs): (Vec<bool>, _) = match last {
            Some(last) if Arc::ptr_eq(&last.points, &points) => {
                (last.places.iter().map(Option::is_some).collect(), last.arcs.clone())
            }
            _ => (points.owners.iter().map(|o| o.weight > 0).collect(), points.arcs.clone()),
        };
        let changed: Vec<usize> =
            (0..places.len()).filter(|&owner| places[owner].is_some() != present[owner]).collect();
        let changed_weight: u64 = changed.iter().map(|&o| u64::from(points.owners[o].weight)).sum();
        if changed_weight * LOOKUP_COST > total_weight(members) {
            let arcs = points.ring.arcs(places.len(), |owner| places[owner].is_some());
            return Self { points, places, arcs };
        }
        // Most owners stay, so each point that comes or goes has a neighbour to trade its arc with.
        for owner in changed {
            present[owner] = true;
            for position in points.owners[owner].positions(points.vnodes) {
                let (length, next) = points.ring.arc(position, owner, |other| present[other]);
                let (from, to) =
                    if places[owner].is_some() { (next, owner) } else { (owner, next) };
                arcs[from] -= length;
                arcs[to] += length;
            }
            present[owner] = places[owner].is_some();
        }
        Self { points, places, arcs }
    }
}

fn total_weight(members: &[Member]) -> u64 {
    members.iter().map(|member| u64::from(member.weight)).sum()
}

fn share(arc: u64) -> f64 {
    arc as f64 / u64::MAX as f64
}

impl Algorithm for Points {
    fn locate(&self, key: &[u8]) -> Spot {
        self.ring.search(xxh3_64(key))
    }

    fn add_shares(&self, shares: &mut [f64]) {
        for (entry, &arc) in shares.iter_mut().zip(&self.arcs) {
            *entry += share(arc);
        }
    }

    fn ring(&self) -> Option<&Ring> {
        Some(&self.ring)
    }
}

impl Algorithm for Subset {
    fn locate(&self, key: &[u8]) -> Spot {
        let Spot { at, .. } = self.points.locate(key);
        let ring: &Ring = &self.points.ring;
        let home = ring.clockwise(at).find_map(|point| self.places[usize::from(point.owner)]);
        Spot { home: home.unwrap_or_default(), at }
    }

    fn add_shares(&self, shares: &mut [f64]) {
        for (place, &arc) in self.places.iter().zip(&self.arcs) {
            if let Some(place) = *place {
                shares[usize::from(place)] += share(arc);
            }
        }
    }

    fn ring(&self) -> Option<&Ring> {
        Some(&self.points.ring)
    }

    fn places(&self) -> Option<&[Option<Index>]> {
        Some(&self.places)
    }
}
