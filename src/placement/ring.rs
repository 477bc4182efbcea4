//! Ring hash: a key belongs to the first point at or after its hash, wrapping round.

use super::member::{Active, Index};
use super::{Algorithm, PlacementError, Spot, TableBytes};

/// About 500 MB, and room for 160 backends of weight 100 at the default `vnodes`.
pub(super) const MAX_POINTS: u64 = 1 << 25;

/// Points compared at once, without a branch. The search nearly always ends among them.
const WINDOW: usize = 4;

/// The points lie in order in a table half again as large as they need, each at or soon after the
/// slot that its position points to. So a search starts where it ends, and misses the cache once.
pub(super) struct Ring<H: ?Sized = dyn Fn(&[u8]) -> u64 + Send + Sync> {
    /// A gap repeats the point after it. The last slots stand for the first point, a turn later.
    points: Vec<Point>,
    /// The slots that a position can point to.
    span: u64,
    /// The slots before those that stand for the first point.
    filled: usize,
    hash: H,
}

#[derive(Clone, Copy)]
#[repr(C, packed(2))]
pub(super) struct Point {
    position: u64,
    pub owner: Index,
}

pub(super) fn check_size(active: &[Active], per_weight: u32) -> Result<(), PlacementError> {
    let points = Active::total_weight(active) * u64::from(per_weight);
    match points {
        _ if per_weight == 0 => Err(PlacementError::new("vnodes must be 1 or more".into())),
        0..=MAX_POINTS => Ok(()),
        _ => Err(PlacementError::new(format!(
            "the ring would have {points} points ({per_weight} for each unit of weight), and the \
             limit is {MAX_POINTS}; lower vnodes or scale the weights down"
        ))),
    }
}

/// The memory of a ring that is built from a list with room for `listed` points.
pub(super) fn bytes(points: u64, listed: u64) -> TableBytes {
    let kept = (points * 3 / 2 + 4 * WINDOW as u64) * size_of::<Point>() as u64;
    let entry = size_of::<(u64, Index)>() as u64;
    // The sort's own space is at most a second list, and is freed before the table is made.
    TableBytes { kept, peak: listed * entry + kept.max(points * entry) }
}

/// Sorts points whose positions are evenly spread, and keeps equal ones in their order. `points` must
/// give the same each time.
///
/// One sort of twenty million points waits on memory for most of its time. So they are first dealt
/// into buckets by their leading bits, and each bucket then fits the processor's cache.
pub(super) fn sorted<I: Iterator<Item = (u64, Index)>>(
    points: impl Fn() -> I,
) -> Vec<(u64, Index)> {
    const BUCKET_BITS: u32 = 10;
    let bucket = |position: u64| (position >> (u64::BITS - BUCKET_BITS)) as usize;
    let mut next_in = [0; 1 << BUCKET_BITS];
    points().for_each(|(position, _)| next_in[bucket(position)] += 1);
    let mut total = 0;
    for next in &mut next_in {
        total += std::mem::replace(next, total);
    }
    let mut list = vec![(0, 0); total];
    points().for_each(|point| {
        let next = &mut next_in[bucket(point.0)];
        list[*next] = point;
        *next += 1;
    });
    let mut start = 0;
    for end in next_in {
        list[start..end].sort_by_key(|&(position, _)| position);
        start = end;
    }
    list
}

impl<H> Ring<H> {
    /// `given` is not empty. Of equal points, the one given first takes the keys.
    pub fn new(mut given: Vec<(u64, Index)>, hash: H) -> Self {
        // A sort would allocate its own space even for a list that is in order.
        if !given.is_sorted_by_key(|&(position, _)| position) {
            given.sort_by_key(|&(position, _)| position);
        }
        let span = given.len() * 3 / 2;
        let mut points = Vec::with_capacity(span + 4 * WINDOW);
        for &(position, owner) in &given {
            points.resize(
                slot(position, span as u64).max(points.len()) + 1,
                Point { position, owner },
            );
        }
        let filled = points.len();
        points.resize(
            span.max(points.len()) + WINDOW,
            Point { position: u64::MAX, owner: given[0].1 },
        );
        points.shrink_to_fit();
        Self { points, span: span as u64, filled, hash }
    }

    /// The first point at or after this position.
    #[inline]
    pub fn search(&self, position: u64) -> Spot {
        let mut at = slot(position, self.span);
        loop {
            let below = self.points[at..at + WINDOW]
                .iter()
                .filter(|point| position > { point.position })
                .count();
            at += below;
            if below < WINDOW {
                return Spot { home: self.points[at].owner, at: at as u64 };
            }
        }
    }

    /// How much of the ring each owner has if only the points of those present count.
    pub fn arcs(&self, owners: usize, is_present: impl Fn(usize) -> bool) -> Vec<u64> {
        let mut arcs = vec![0; owners];
        let (mut first, mut previous) = (None, 0);
        for &Point { position, owner } in &self.points[..self.filled] {
            if is_present(owner.into()) {
                arcs[usize::from(owner)] += position - previous;
                first = first.or(Some(owner));
                previous = position;
            }
        }
        if let Some(first) = first {
            arcs[usize::from(first)] += u64::MAX - previous;
        }
        arcs
    }

    /// The length of the arc that ends at one of this owner's points, and the next other owner
    /// clockwise, who has that arc in its absence. The owner and at least one other are present.
    pub fn arc(
        &self,
        position: u64,
        owner: usize,
        is_present: impl Fn(usize) -> bool,
    ) -> (u64, usize) {
        let points = &self.points[..self.filled];
        let is_it =
            |point: &Point| { point.position } == position && usize::from(point.owner) == owner;
        let found = self.search(position).at as usize;
        let at = found + points[found..].iter().position(is_it).unwrap_or(0);
        let (before, after) = points.split_at(at);
        let counts = |point: &&Point| is_present(point.owner.into()) && !is_it(point);
        let length = match before.iter().rfind(counts) {
            Some(previous) => position - previous.position,
            None => {
                position + after.iter().rfind(counts).map_or(0, |last| u64::MAX - last.position)
            }
        };
        let mut owners = after.iter().chain(before).map(|point| usize::from(point.owner));
        (length, owners.find(|&other| other != owner && is_present(other)).unwrap_or(owner))
    }
}

fn slot(position: u64, span: u64) -> usize {
    ((u128::from(position) * u128::from(span)) >> 64) as usize
}

impl Ring {
    /// Every point in turn, starting in slot `from`.
    pub fn clockwise(&self, from: u64) -> Clockwise<'_> {
        let (before, after) = self.points.split_at(from as usize);
        after.iter().chain(before)
    }
}

pub(super) type Clockwise<'a> =
    std::iter::Chain<std::slice::Iter<'a, Point>, std::slice::Iter<'a, Point>>;

impl<H: Fn(&[u8]) -> u64 + Send + Sync + 'static> Algorithm for Ring<H> {
    fn locate(&self, key: &[u8]) -> Spot {
        self.search((self.hash)(key))
    }

    fn add_shares(&self, shares: &mut [f64]) {
        let mut previous = 0;
        for &Point { position, owner } in &self.points {
            shares[usize::from(owner)] += (position - previous) as f64 / u64::MAX as f64;
            previous = position;
        }
    }

    fn ring(&self) -> Option<&Ring> {
        Some(self)
    }
}
