//! Maglev (Eisenbud et al., 2016): members take turns to claim slots of a table.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::member::{Active, Index};
use super::{Algorithm, PlacementError, Spot, add_table_shares};

/// A prime above the 5,000,011 that Envoy allows; the table is then 20 MB.
const MAX_SIZE: u32 = 10_000_019;

pub(super) struct Table<H> {
    slots: Vec<Index>,
    /// Gives a key's hash and, from that and the table's size, its slot.
    locate: H,
}

/// Each member gets exactly its share of the slots, claimed at an even pace over the rounds.
pub(super) fn build(active: &[Active], size: u32) -> impl Algorithm + use<> {
    let members = Active::by_name(active);
    let quotas = quotas(&members, size);
    let rounds = quotas.iter().copied().max().unwrap_or(0);
    let mut fill = Fill::new(&members, size, xxh3_64_with_seed);
    // Everyone claims in the first round, however light.
    let mut credits = vec![rounds - 1; members.len()];
    for _ in 0..rounds {
        for (turn, (credit, quota)) in credits.iter_mut().zip(&quotas).enumerate() {
            *credit += quota;
            if *credit >= rounds {
                *credit -= rounds;
                fill.claim(turn);
            }
        }
    }
    fill.finish(|key: &[u8], size| {
        let hash = xxh3_64(key);
        (hash, ((u128::from(hash) * u128::from(size)) >> 64) as usize)
    })
}

pub(super) fn check(active: &[Active], size: u32) -> Result<(), PlacementError> {
    let lightest = active.iter().map(|member| u64::from(member.weight)).min().unwrap_or(1);
    let needed = Active::total_weight(active).div_ceil(lightest).min(MAX_SIZE.into()) as u32;
    let problem = if size > MAX_SIZE {
        format!("is past the limit; write a prime up to {MAX_SIZE}")
    } else if size < needed {
        let ample = next_prime(needed.saturating_mul(100).clamp(65537, MAX_SIZE));
        format!("is too small to give every backend a slot; write {ample}")
    } else if !is_prime(size) {
        format!("is not prime; write {}", next_prime(size))
    } else {
        return Ok(());
    };
    Err(PlacementError::new(format!("table-size {size} {problem}")))
}

/// Splits the slots by weight; the largest remainders get what is left over.
fn quotas(members: &[Active], size: u32) -> Vec<u64> {
    let total = Active::total_weight(members);
    let scaled = |turn: usize| u64::from(members[turn].weight) * u64::from(size);
    let mut quotas: Vec<u64> = (0..members.len()).map(|turn| scaled(turn) / total).collect();
    let mut turns: Vec<usize> = (0..members.len()).collect();
    turns.sort_by_key(|&turn| std::cmp::Reverse(scaled(turn) % total));
    let left = u64::from(size) - quotas.iter().sum::<u64>();
    for &turn in &turns[..left as usize] {
        quotas[turn] += 1;
    }
    quotas
}

fn is_prime(n: u32) -> bool {
    n >= 2 && (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor))
}

fn next_prime(n: u32) -> u32 {
    (n..).find(|&n| is_prime(n)).unwrap_or(MAX_SIZE)
}

/// A table being filled. Each member walks it from its own offset, by its own skip.
pub(super) struct Fill {
    slots: Vec<Index>,
    walkers: Vec<Walker>,
    pub free: u32,
}

struct Walker {
    owner: Index,
    next: u32,
    skip: u32,
}

const FREE: Index = Index::MAX;

impl Fill {
    pub fn new(members: &[Active], size: u32, hash: fn(&[u8], u64) -> u64) -> Self {
        let walker = |member: &Active| Walker {
            owner: member.index,
            next: (hash(member.name.as_bytes(), 0) % u64::from(size)) as u32,
            skip: (hash(member.name.as_bytes(), 1) % u64::from(size - 1)) as u32 + 1,
        };
        let walkers = members.iter().map(walker).collect();
        Self { slots: vec![FREE; size as usize], walkers, free: size }
    }

    /// Needs a free slot, which the walk then reaches because the size is prime.
    pub fn claim(&mut self, turn: usize) {
        let size = self.slots.len() as u32;
        let walker = &mut self.walkers[turn];
        let mut at = walker.next;
        while self.slots[at as usize] != FREE {
            at += walker.skip;
            at = at.min(at.wrapping_sub(size));
        }
        self.slots[at as usize] = walker.owner;
        walker.next = at;
        self.free -= 1;
    }

    pub fn finish<H: Fn(&[u8], u64) -> (u64, usize)>(self, locate: H) -> Table<H> {
        Table { slots: self.slots, locate }
    }
}

impl<H: Fn(&[u8], u64) -> (u64, usize) + Send + Sync> Algorithm for Table<H> {
    fn locate(&self, key: &[u8]) -> Spot {
        let (hash, slot) = (self.locate)(key, self.slots.len() as u64);
        Spot { home: self.slots[slot], at: hash }
    }

    fn add_shares(&self, shares: &mut [f64]) {
        add_table_shares(&self.slots, shares);
    }
}
