//! HAProxy's `hash-type consistent` with its default function and `hash-key id`.

use std::collections::HashSet;

use super::super::member::Active;
use super::super::{Algorithm, Member, PlacementError, ring::Ring};
use super::widen;

pub const POINTS: u32 = 16;

/// HAProxy's own limit. Above it, one id's points would run into the next id's.
const MAX_WEIGHT: u32 = 256;

pub fn build(members: &[Member], active: &[Active]) -> impl Algorithm + use<> {
    let mut points = Vec::new();
    for member in active {
        let place = usize::from(member.index);
        let base = id(place, &members[place]).wrapping_mul(MAX_WEIGHT * POINTS);
        points.extend((0..member.weight * POINTS).map(|j| (mix(base + j), member.index)));
    }
    points.sort_by_key(|&(position, _)| position);
    // HAProxy takes the nearest point, and the lower on a tie. Moving each point half-way to the
    // next makes that an ordinary ring.
    let borders = (points.iter().zip(points.iter().cycle().skip(1)))
        .map(|(&(at, owner), &(next, _))| {
            (widen(at.wrapping_add(next.wrapping_sub(at) / 2)), owner)
        })
        .collect();
    Ring::new(borders, |key: &[u8]| widen(mix(sdbm(key))))
}

pub fn id(place: usize, member: &Member) -> u32 {
    member.id.unwrap_or(place as u32 + 1)
}

/// The names in the order of their ids, or `None` if that is the order of the names themselves.
///
/// Keys follow ids, so the fingerprint has to say which backend has which. It says nothing for the
/// usual order, and so agrees there with releases that hashed the ids alone.
pub fn assignment(members: &[Member]) -> Option<Vec<&str>> {
    let mut active = Active::list(members);
    active.sort_unstable_by_key(|member| {
        let place = usize::from(member.index);
        id(place, &members[place])
    });
    let names: Vec<&str> = active.iter().map(|member| member.name).collect();
    (!names.is_sorted()).then_some(names)
}

pub fn check(members: &[Member]) -> Result<(), PlacementError> {
    let mut ids = HashSet::new();
    for (place, member) in members.iter().enumerate() {
        let id = id(place, member);
        let message = if member.weight > MAX_WEIGHT {
            format!("compat: haproxy allows weights up to {MAX_WEIGHT}; copy HAProxy's weights")
        } else if !ids.insert(id) {
            format!(
                "id {id} is used twice (a backend without an id takes its place in the list); \
                 give every backend the id that HAProxy shows for it"
            )
        } else {
            continue;
        };
        return Err(PlacementError::new(message).about(place));
    }
    Ok(())
}

fn sdbm(key: &[u8]) -> u32 {
    key.iter().fold(0, |hash: u32, &byte| hash.wrapping_mul(65599).wrapping_add(byte.into()))
}

/// Bob Jenkins' public-domain integer hash, then a multiplication by a large prime.
fn mix(mut a: u32) -> u32 {
    a = a.wrapping_add(0x7ed5_5d16).wrapping_add(a << 12);
    a = (a ^ 0xc761_c23c) ^ (a >> 19);
    a = a.wrapping_add(0x1656_67b1).wrapping_add(a << 5);
    a = a.wrapping_add(0xd3a2_646c) ^ (a << 9);
    a = a.wrapping_add(0xfd70_46c5).wrapping_add(a << 3);
    a = (a ^ 0xb55a_4f09) ^ (a >> 16);
    a.wrapping_mul(3_221_225_473)
}
