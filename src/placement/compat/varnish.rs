//! Varnish's shard director.

use sha2::{Digest, Sha256};

use super::super::member::Active;
use super::super::{Algorithm, ring::Ring};
use super::{widen, word};

/// The director's default `replicas`.
pub const POINTS: u32 = 67;

pub fn build(active: &[Active]) -> impl Algorithm + use<> {
    let mut points = Vec::new();
    for Active { name, weight, index } in active {
        points
            .extend((0..weight * POINTS).map(|j| (hash(format!("{name}{j}").as_bytes()), *index)));
    }
    // Varnish does not wrap round: a hash above the last point takes the last point.
    if let Some(&(_, last)) = points.iter().max_by_key(|point| point.0) {
        points.push((u64::MAX, last));
    }
    Ring::new(points, hash)
}

fn hash(text: &[u8]) -> u64 {
    widen(word(&Sha256::digest(text), 7))
}
