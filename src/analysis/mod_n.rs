//! Hash modulo the number of backends: the baseline that consistent hashing improves on.

use xxhash_rust::xxh3::xxh3_64;

/// Each backend's place, once for each unit of its weight.
pub struct ModN(Vec<usize>);

impl ModN {
    pub fn new(weights: impl Iterator<Item = u32>) -> Self {
        Self(
            weights
                .enumerate()
                .flat_map(|(place, weight)| std::iter::repeat_n(place, weight as usize))
                .collect(),
        )
    }

    pub fn home(&self, key: &[u8]) -> Option<usize> {
        Some(self.0[xxh3_64(key).checked_rem(self.0.len() as u64)? as usize])
    }
}
