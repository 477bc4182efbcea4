//! Weighted rendezvous hashing: every member scores the key, and the highest score wins.

use std::collections::{BTreeMap, BinaryHeap};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::xxh3_64;

use super::member::{Active, Index};
use super::{Algorithm, Spot};

pub(super) struct Rendezvous {
    /// No other in this process has the same.
    pub identity: u64,
    /// Members of one weight rank by their draw alone, which spares a logarithm for each.
    by_weight: Vec<(u32, Vec<(u64, Index)>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Score {
    /// The bits of a positive float, which order as it does.
    weighted: u64,
    draw: u64,
    pub member: Index,
}

impl Rendezvous {
    pub fn new(active: &[Active]) -> Self {
        let mut groups = BTreeMap::<u32, Vec<_>>::new();
        for member in active {
            let seed = xxh3_64(member.name.as_bytes());
            groups.entry(member.weight).or_default().push((seed, member.index));
        }
        static MADE: AtomicU64 = AtomicU64::new(0);
        Self { identity: MADE.fetch_add(1, Relaxed), by_weight: groups.into_iter().collect() }
    }

    pub fn len(&self) -> usize {
        self.by_weight.iter().map(|(_, group)| group.len()).sum()
    }

    pub fn best(&self, hash: u64) -> Index {
        let winners = self.by_weight.iter().filter_map(|(weight, group)| {
            let draws = group.iter().map(|&(seed, member)| (draw(hash, seed), member));
            let (draw, member) = draws.max_by_key(|&(draw, _)| draw)?;
            Some(self.score(*weight, draw, member))
        });
        winners.max().map_or(0, |score| score.member)
    }

    /// Replaces what `ranking` holds, and reuses its memory.
    pub fn rank(&self, hash: u64, ranking: &mut BinaryHeap<Score>) {
        let mut scores = std::mem::take(ranking).into_vec();
        scores.clear();
        for (weight, group) in &self.by_weight {
            scores.extend(group.iter().map(|&(seed, m)| self.score(*weight, draw(hash, seed), m)));
        }
        *ranking = scores.into();
    }

    /// `-weight / ln(u)` with `u` in (0, 1). libm gives the same logarithm on every platform.
    fn score(&self, weight: u32, draw: u64, member: Index) -> Score {
        let mut weighted = 0;
        if self.by_weight.len() > 1 {
            let uniform = ((draw >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
            weighted = (-f64::from(weight) / libm::log(uniform)).to_bits();
        }
        Score { weighted, draw, member }
    }
}

/// SplitMix64's finaliser: a bijection, so two members never draw the same number.
fn draw(hash: u64, seed: u64) -> u64 {
    let mut x = hash ^ seed;
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

impl Algorithm for Rendezvous {
    fn locate(&self, key: &[u8]) -> Spot {
        let hash = xxh3_64(key);
        Spot { home: self.best(hash), at: hash }
    }

    fn add_shares(&self, shares: &mut [f64]) {
        let total: f64 = self.by_weight.iter().map(|(w, g)| f64::from(*w) * g.len() as f64).sum();
        for (weight, group) in &self.by_weight {
            for &(_, member) in group {
                shares[usize::from(member)] += f64::from(*weight) / total;
            }
        }
    }
}
