//! Ring hash: a key belongs to the first point at or after its hash, wrapping round.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::member::{Active, Index};
use super::{Algorithm, PlacementError, Spot};

/// About 400 MB, and room for 160 backends of weight 100 at the default `vnodes`.
const MAX_POINTS: u64 = 1 << 25;

/// Points compared at once, without a branch. A bucket holds two to four on average.
const WINDOW: usize = 8;

pub(super) struct Ring<H: ?Sized = dyn Fn(&[u8]) -> u64 + Send + Sync> {
    /// Sorted, then padded with `WINDOW` times `u64::MAX` so that a search needs no end check.
    positions: Vec<u64>,
    owners: Vec<Index>,
    /// For each value of a hash's top bits, the first point that is not below it.
    buckets: Vec<u32>,
    shift: u32,
    hash: H,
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

impl<H> Ring<H> {
    /// `points` is not empty. Of equal points, the one given first takes the keys.
    pub fn new(mut points: Vec<(u64, Index)>, hash: H) -> Self {
        points.sort_by_key(|&(position, _)| position);
        let bits = points.len().max(4).ilog2() - 1;
        let shift = u64::BITS - bits;
        let mut buckets = Vec::with_capacity(1 << bits);
        for (&(position, _), number) in points.iter().zip(0..) {
            buckets.resize((position >> shift) as usize + 1, number);
        }
        buckets.resize(1 << bits, points.len() as u32);
        Self {
            positions: points.iter().map(|point| point.0).chain([u64::MAX; WINDOW]).collect(),
            owners: points.iter().map(|point| point.1).collect(),
            buckets,
            shift,
            hash,
        }
    }
}

impl Ring {
    /// The owner of every point in turn, starting at point number `from`.
    pub fn clockwise(&self, from: u64) -> Clockwise<'_> {
        let (before, after) = self.owners.split_at(from as usize);
        after.iter().chain(before)
    }
}

pub(super) type Clockwise<'a> =
    std::iter::Chain<std::slice::Iter<'a, Index>, std::slice::Iter<'a, Index>>;

impl<H: Fn(&[u8]) -> u64 + Send + Sync + 'static> Algorithm for Ring<H> {
    fn locate(&self, key: &[u8]) -> Spot {
        let hash = (self.hash)(key);
        let mut at = self.buckets[(hash >> self.shift) as usize] as usize;
        loop {
            let below = self.positions[at..at + WINDOW].iter().filter(|&&p| p < hash).count();
            at += below;
            if below < WINDOW {
                break;
            }
        }
        if at == self.owners.len() {
            at = 0;
        }
        Spot { home: self.owners[at], at: at as u64 }
    }

    fn add_shares(&self, shares: &mut [f64]) {
        const CIRCLE: f64 = u64::MAX as f64;
        let mut previous = 0;
        for (&position, &owner) in self.positions.iter().zip(&self.owners) {
            shares[usize::from(owner)] += (position - previous) as f64 / CIRCLE;
            previous = position;
        }
        shares[usize::from(self.owners[0])] += (u64::MAX - previous) as f64 / CIRCLE;
    }

    fn ring(&self) -> Option<&Ring> {
        Some(self)
    }
}
