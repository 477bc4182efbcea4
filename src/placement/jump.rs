//! Jump consistent hash (Lamping and Veach, 2014) over buckets in list order.

use std::iter::repeat_n;

use xxhash_rust::xxh3::xxh3_64;

use super::member::{Active, Index};
use super::{Algorithm, Spot, add_table_shares};

/// A member owns one bucket for each unit of its weight.
pub(super) struct Jump(Vec<Index>);

impl Jump {
    pub fn new(active: &[Active]) -> Self {
        Self(
            active
                .iter()
                .flat_map(|member| repeat_n(member.index, member.weight as usize))
                .collect(),
        )
    }
}

impl Algorithm for Jump {
    fn locate(&self, key: &[u8]) -> Spot {
        let hash = xxh3_64(key);
        let (mut state, mut bucket) = (hash, 0);
        loop {
            state = state.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
            let stride = f64::from(1u32 << 31) / ((state >> 33) + 1) as f64;
            let next = ((bucket + 1) as f64 * stride) as i64;
            if next >= self.0.len() as i64 {
                return Spot { home: self.0[bucket as usize], at: hash };
            }
            bucket = next;
        }
    }

    fn add_shares(&self, shares: &mut [f64]) {
        add_table_shares(&self.0, shares);
    }
}
