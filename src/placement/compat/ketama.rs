//! The ketama ring of memcached clients.

use md5::{Digest, Md5};

use super::super::member::Active;
use super::super::{Algorithm, ring::Ring};
use super::{widen, word};

/// For a member of average weight.
pub const POINTS: u64 = 160;

/// Each digest gives four points.
const DIGESTS: u64 = POINTS / 4;

pub fn build(active: &[Active]) -> impl Algorithm + use<> {
    let total = Active::total_weight(active);
    let mut points = Vec::new();
    for member in Active::by_name(active) {
        for j in 0..DIGESTS * active.len() as u64 * u64::from(member.weight) / total {
            let digest = Md5::digest(format!("{}-{j}", member.name));
            points.extend((0..4).map(|n| (widen(word(&digest, n)), member.index)));
        }
    }
    Ring::new(points, |key: &[u8]| widen(word(&Md5::digest(key), 0)))
}
