//! Redis Cluster's hash slots: CRC16 of the key, or of its `{tag}`, modulo 16,384.

use crc::{CRC_16_XMODEM, Crc, Table};
use xxhash_rust::xxh3::xxh3_64;

use super::member::{Active, Index};
use super::rendezvous::Rendezvous;
use super::{Algorithm, Member, PlacementError, Spot, add_table_shares};

pub(super) const COUNT: u16 = 16_384;

static CRC16: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

pub(super) struct Slots(Vec<Index>);

impl Slots {
    pub fn new(members: &[Member], active: &[Active]) -> Self {
        if members.iter().all(|member| member.slots.is_empty()) {
            return Self::split(active);
        }
        let heirs = Rendezvous::new(active);
        let mut owners = vec![0; COUNT.into()];
        for (member, index) in members.iter().zip(0..) {
            for slot in member.slots.iter().cloned().flatten() {
                // A drained member's slots go to their second candidates.
                let owner = if member.weight > 0 { index } else { heirs.best(slot_hash(slot)) };
                owners[usize::from(slot)] = owner;
            }
        }
        Self(owners)
    }

    fn split(active: &[Active]) -> Self {
        let total = Active::total_weight(active);
        let (mut owners, mut so_far) = (Vec::with_capacity(COUNT.into()), 0);
        for member in Active::by_name(active) {
            so_far += u64::from(member.weight);
            owners.resize(((u64::from(COUNT) * so_far + total / 2) / total) as usize, member.index);
        }
        Self(owners)
    }
}

/// The text between the first `{` and the next `}` if there is any, else the whole key.
pub(super) fn tag(key: &[u8]) -> &[u8] {
    let inside = key.iter().position(|&byte| byte == b'{').and_then(|open| {
        let rest = &key[open + 1..];
        Some(&rest[..rest.iter().position(|&byte| byte == b'}')?])
    });
    inside.filter(|tag| !tag.is_empty()).unwrap_or(key)
}

/// Explicit ranges must cover every slot exactly once.
pub(super) fn check(members: &[Member]) -> Result<(), PlacementError> {
    let mut ranges: Vec<_> = (members.iter().enumerate())
        .flat_map(|(place, member)| member.slots.iter().map(move |r| (*r.start(), *r.end(), place)))
        .collect();
    ranges.sort_unstable();
    let fail = |message, place| Err(PlacementError::new(message).about(place));
    let gap = |from: u16, to: u16| format!("slots {from}-{to} have no backend; give them to one");
    let (mut next, mut last) = (0, None::<usize>);
    for (start, end, place) in ranges {
        if end >= COUNT {
            return fail(format!("there is no slot {end}; write 0 to {}", COUNT - 1), place);
        } else if start > next {
            return fail(gap(next, start - 1), place);
        } else if let Some(other) = last.filter(|_| start < next) {
            let (name, end) = (&members[other].name, end.min(next - 1));
            return fail(
                format!("slots {start}-{end} overlap those of {name}; give each slot once"),
                place,
            );
        }
        (next, last) = (end + 1, Some(place));
    }
    match last {
        Some(place) if next < COUNT => fail(gap(next, COUNT - 1), place),
        _ => Ok(()),
    }
}

/// Later candidates depend on the slot alone, so tagged keys stay together through a failure.
fn slot_hash(slot: u16) -> u64 {
    xxh3_64(&slot.to_le_bytes())
}

impl Algorithm for Slots {
    fn locate(&self, key: &[u8]) -> Spot {
        let slot = CRC16.checksum(tag(key)) % COUNT;
        Spot { home: self.0[usize::from(slot)], at: slot_hash(slot) }
    }

    fn add_shares(&self, shares: &mut [f64]) {
        add_table_shares(&self.0, shares);
    }
}
