//! Ring hash: a key belongs to the first point at or after its hash, wrapping round.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::member::{Active, Index};
use super::{Algorithm, PlacementError, Spot, TableBytes};

/// About 500 MB, and room for 160 backends of weight 100 at the default `vnodes`.
const MAX_POINTS: u64 = 1 << 25;

/// Points compared at once, without a branch. The search nearly always ends among them.
const WINDOW: usize = 4;

/// The points lie in order in a table half again as large as they need, each at or soon after the
/// slot that its position points to. So a search starts where it ends, and misses the cache once.
pub(super) struct Ring<H: ?Sized = dyn Fn(&[u8]) -> u64 + Send + Sync> {
    /// A gap repeats the point after it. The last slots stand for the first point, a turn later.
    points: Vec<Point>,
    /// The slots that a position can point to.
    span: u64,
    hash: H,
}

#[derive(Clone, Copy)]
#[repr(C, packed(2))]
pub(super) struct Point {
    position: u64,
    pub owner: Index,
}

/// Point `j` of a member is XXH3 of `j` as eight little-endian bytes, seeded with XXH3 of its name.
pub(super) fn build(active: &[Active], vnodes: u32) -> impl Algorithm + use<> {
    let mut points =
        Vec::with_capacity((Active::total_weight(active) * u64::from(vnodes)) as usize);
    for member in Active::by_name(active) {
        let seed = xxh3_64(member.name.as_bytes());
        let count = u64::from(member.weight) * u64::from(vnodes);
        points
            .extend((0..count).map(|j| (xxh3_64_with_seed(&j.to_le_bytes(), seed), member.index)));
    }
    Ring::new(points, xxh3_64)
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

impl<H> Ring<H> {
    /// `given` is not empty. Of equal points, the one given first takes the keys.
    pub fn new(mut given: Vec<(u64, Index)>, hash: H) -> Self {
        given.sort_by_key(|&(position, _)| position);
        let span = given.len() * 3 / 2;
        let mut points = Vec::with_capacity(span + 4 * WINDOW);
        for &(position, owner) in &given {
            points.resize(
                slot(position, span as u64).max(points.len()) + 1,
                Point { position, owner },
            );
        }
        points.resize(
            span.max(points.len()) + WINDOW,
            Point { position: u64::MAX, owner: given[0].1 },
        );
        points.shrink_to_fit();
        Self { points, span: span as u64, hash }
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
        let hash = (self.hash)(key);
        let mut at = slot(hash, self.span);
        loop {
            let below = self.points[at..at + WINDOW]
                .iter()
                .filter(|point| hash > { point.position })
                .count();
            at += below;
            if below < WINDOW {
                return Spot { home: self.points[at].owner, at: at as u64 };
            }
        }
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
