//! The most requested keys of a recent window, from a sample, in fixed memory.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use crate::clock::Time;

/// Keys that are tracked. Any key with more than 1/256 of the requests is among them.
const TRACKED: usize = 256;
const MAX_KEY_BYTES: usize = 1024;
/// Rates cover the present half and the one before it.
const HALF_WINDOW: Duration = Duration::from_secs(15);
/// Past this many samples in a second, the sampling thins out.
const SAMPLES: u32 = 128;

#[derive(Default)]
pub struct HotKeys {
    /// One request in 2^`shift` is sampled.
    shift: AtomicU32,
    inner: Mutex<Inner>,
}

pub struct HotKey {
    pub key: Vec<u8>,
    /// Only the start of the key was kept.
    pub truncated: bool,
    pub per_second: f64,
}

#[derive(Default)]
struct Inner {
    current: Half,
    previous: Option<Half>,
    samples: u32,
}

/// The Space-Saving summary of Metwally, Agrawal and El Abbadi.
#[derive(Default)]
struct Half {
    since: Time,
    slots: Vec<Slot>,
}

#[derive(Default)]
struct Slot {
    hash: u64,
    count: u64,
    /// The part of `count` that was inherited from the key it replaced.
    inherited: u64,
    key: Vec<u8>,
    length: usize,
}

impl HotKeys {
    #[inline]
    pub fn record(&self, key: &[u8]) {
        let shift = self.shift.load(Relaxed);
        if fastrand::u32(..).trailing_zeros() >= shift {
            self.sample(key, shift);
        }
    }

    /// Never waits: a sample that meets another is skipped.
    fn sample(&self, key: &[u8], shift: u32) {
        let Ok(mut inner) = self.inner.try_lock() else { return };
        inner.current.add(key, 1 << shift);
        inner.samples += 1;
        if inner.samples >= SAMPLES {
            inner.samples = SAMPLES / 2;
            self.shift.store((shift + 1).min(31), Relaxed);
        }
    }

    /// Called once a second.
    pub fn tick(&self, now: Time) {
        let mut inner = self.inner.lock().unwrap_or_else(PoisonError::into_inner);
        let spare = (SAMPLES / 2 / std::mem::take(&mut inner.samples).max(1)).max(1);
        self.shift.store(self.shift.load(Relaxed).saturating_sub(spare.ilog2()), Relaxed);
        if now.since(inner.current.since) >= HALF_WINDOW {
            inner.previous =
                Some(std::mem::replace(&mut inner.current, Half { since: now, slots: Vec::new() }));
        }
    }

    /// The hottest first.
    pub fn top(&self, count: usize, now: Time) -> Vec<HotKey> {
        let inner = self.inner.lock().unwrap_or_else(PoisonError::into_inner);
        let seconds = now
            .since(inner.previous.as_ref().unwrap_or(&inner.current).since)
            .as_secs_f64()
            .max(1.0);
        let mut totals = std::collections::BTreeMap::new();
        for slot in inner.previous.iter().chain([&inner.current]).flat_map(|half| &half.slots) {
            totals.entry(slot.hash).or_insert((0, slot)).0 += slot.count - slot.inherited;
        }
        let mut totals: Vec<_> = totals.into_values().collect();
        totals.sort_by_key(|&(total, _)| std::cmp::Reverse(total));
        let hot = |(total, slot): (u64, &Slot)| HotKey {
            key: slot.key.clone(),
            truncated: slot.length > slot.key.len(),
            per_second: total as f64 / seconds,
        };
        totals.into_iter().take(count).map(hot).collect()
    }
}

impl Half {
    fn add(&mut self, key: &[u8], weight: u64) {
        let hash = xxh3_64(key);
        if let Some(slot) = self.slots.iter_mut().find(|slot| slot.hash == hash) {
            slot.count += weight;
            return;
        }
        if self.slots.len() < TRACKED {
            self.slots.push(Slot::default());
        }
        if let Some(slot) = self.slots.iter_mut().min_by_key(|slot| slot.count) {
            key[..key.len().min(MAX_KEY_BYTES)].clone_into(&mut slot.key);
            (slot.hash, slot.inherited, slot.length) = (hash, slot.count, key.len());
            slot.count += weight;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_is_found_among_many_with_its_rate_and_later_forgotten() {
        fastrand::seed(7);
        let (keys, at) = (HotKeys::default(), |second| Time::ZERO + Duration::from_secs(second));
        for second in 1..=25 {
            for n in 0..20_000 {
                keys.record(
                    if n % 5 == 0 { "/hot".into() } else { format!("/{second}/{n}") }.as_bytes(),
                );
            }
            keys.tick(at(second));
        }
        let top = keys.top(1000, at(25));
        assert_eq!(top[0].key, b"/hot");
        assert!((3200.0..4800.0).contains(&top[0].per_second), "{}", top[0].per_second);
        assert!(top.len() <= 2 * TRACKED && top[1].per_second < 100.0);
        (26..=60).for_each(|second| keys.tick(at(second)));
        assert!(keys.top(10, at(60)).is_empty());
    }
}
