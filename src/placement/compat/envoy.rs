//! Envoy's `RING_HASH` and `MAGLEV`. The floating-point steps decide ties, so their order matters.

use xxhash_rust::xxh64::xxh64;

use super::super::maglev::Fill;
use super::super::member::Active;
use super::super::{Algorithm, PlacementError, ring::Ring};

/// Envoy's default `maximum_ring_size`, which is also the most that it accepts.
const MAX_RING: u32 = 8_388_608;

pub fn ring(active: &[Active], min_size: u32) -> impl Algorithm + use<> {
    let scale = ring_size(active, min_size);
    let (mut points, mut target) = (Vec::new(), 0.0);
    for (member, share) in active.iter().zip(shares(active)) {
        target += scale * share;
        for i in 0..(target.ceil() as usize).saturating_sub(points.len()) {
            points.push((xxh64(format!("{}_{i}", member.name).as_bytes(), 0), member.index));
        }
    }
    Ring::new(points, |key: &[u8]| xxh64(key, 0))
}

/// The least size from `min_size` up that gives the lightest member a whole number of points.
pub fn ring_size(active: &[Active], min_size: u32) -> f64 {
    let smallest = shares(active).into_iter().fold(1.0, f64::min);
    ((smallest * f64::from(min_size)).ceil() / smallest).min(MAX_RING.into())
}

pub fn maglev(active: &[Active], size: u32) -> impl Algorithm + use<> {
    let members = Active::by_name(active);
    let shares = shares(&members);
    let largest = shares.iter().copied().fold(0.0, f64::max);
    let mut thresholds = vec![0.0; members.len()];
    let mut fill = Fill::new(&members, size, xxh64);
    let mut round = 0.0;
    while fill.free > 0 {
        round += 1.0;
        for (turn, (share, threshold)) in shares.iter().zip(&mut thresholds).enumerate() {
            if fill.free > 0 && round * share >= *threshold {
                *threshold += largest;
                fill.claim(turn);
            }
        }
    }
    fill.finish(|key: &[u8], size| {
        let hash = xxh64(key, 0);
        (hash, (hash % size) as usize)
    })
}

pub fn check_ring(min_size: u32) -> Result<(), PlacementError> {
    if (1..=MAX_RING).contains(&min_size) {
        return Ok(());
    }
    Err(PlacementError::new(format!("min-ring-size must be from 1 to {MAX_RING}")))
}

fn shares(active: &[Active]) -> Vec<f64> {
    let total = Active::total_weight(active) as f64;
    active.iter().map(|member| f64::from(member.weight) / total).collect()
}
