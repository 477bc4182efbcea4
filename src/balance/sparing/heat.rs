//! Tells hot keys from ordinary ones, in a few counters and without keeping any key.
//!
//! Each worker has 32 counters for each backend of a pool, and a hand that goes round them. A request
//! halves the counter under the hand, moves the hand on, and raises the two counters that its key's
//! hash chooses. The key's *heat* is the smaller of the two. In a pool of N, a key with a share p of
//! the requests so has a heat between 32·N·p and twice that, and the other keys add about 3.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicUsize};

use thread_local::ThreadLocal;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::super::{Seat, Snapshot};

const COUNTERS_PER_BACKEND: usize = 32;

/// A key reaches one more candidate for each so much heat. So it begins to spread when it makes up
/// between a quarter and a half of one backend's fair share.
const HEAT_PER_CANDIDATE: u16 = 16;

/// A key of this heat never waits. It comes so often that a copy soon pays for its one fetch, and it
/// would make up most of a line.
const HEAT_WORTH_A_COPY: u16 = 10;

/// Makes a key's counters independent of its place.
const SEED: u64 = 0x6865_6174;

/// The default is that of a key which has never been seen.
#[derive(Clone, Copy, Default)]
pub struct Heat(u16);

/// Passes from snapshot to snapshot for as long as the pool stays about the same size.
pub struct KeyCounts {
    size: usize,
    per_worker: ThreadLocal<Counters>,
}

/// Any thread may read them, but only their own writes.
struct Counters {
    counters: Box<[AtomicU16]>,
    hand: AtomicUsize,
}

impl Heat {
    #[inline]
    pub(super) fn is_hot(self) -> bool {
        self.0 >= HEAT_PER_CANDIDATE
    }

    pub(super) fn is_worth_a_copy(self) -> bool {
        self.0 >= HEAT_WORTH_A_COPY
    }

    pub(super) fn unless(self, is_ignored: impl FnOnce() -> bool) -> Self {
        if self.is_hot() && is_ignored() { Self(0) } else { self }
    }

    /// Whether the key may use a candidate that comes after others of this total weight. A backend of
    /// twice the mean weight so uses up as much of a key's reach as two others.
    #[inline]
    pub(super) fn reaches_past<T>(self, weight: u32, snapshot: &Snapshot<T>) -> bool {
        let candidates = f64::from(self.0) / f64::from(HEAT_PER_CANDIDATE);
        self.is_hot() && f64::from(weight) <= candidates * snapshot.mean_weight
    }
}

impl KeyCounts {
    pub fn new<T>(seats: &[Seat<T>]) -> Self {
        Self { size: COUNTERS_PER_BACKEND * seats.len().max(1), per_worker: ThreadLocal::new() }
    }

    /// Whether its size is within a quarter of the right one.
    pub fn suits<T>(&self, seats: &[Seat<T>]) -> bool {
        self.size.abs_diff(COUNTERS_PER_BACKEND * seats.len()) <= self.size / 4
    }
}

impl Counters {
    fn new(size: usize) -> Self {
        Self { counters: (0..size).map(|_| AtomicU16::new(0)).collect(), hand: AtomicUsize::new(0) }
    }

    #[inline]
    fn of(&self, hash: u64) -> [&AtomicU16; 2] {
        let size = self.counters.len() as u64;
        let place = |half: u64| &self.counters[((half * size) >> u32::BITS) as usize];
        [place(hash >> u32::BITS), place(hash & u64::from(u32::MAX))]
    }

    #[inline]
    fn count(&self, hash: u64) -> u16 {
        let hand = self.hand.load(Relaxed);
        self.counters[hand].store(self.counters[hand].load(Relaxed) / 2, Relaxed);
        self.hand.store(if hand + 1 == self.counters.len() { 0 } else { hand + 1 }, Relaxed);
        // Both are read first, so that a key whose two counters are the same one counts once.
        let [first, second] = self.of(hash);
        let counts = [first, second].map(|counter| counter.load(Relaxed).saturating_add(1));
        first.store(counts[0], Relaxed);
        second.store(counts[1], Relaxed);
        counts[0].min(counts[1])
    }
}

impl<T> Snapshot<T> {
    /// Counts a request for the key. Call it once, however many picks the request takes.
    #[inline]
    pub fn count(&self, key: &[u8]) -> Heat {
        if !self.rules.spares() {
            return Heat::default();
        }
        let KeyCounts { size, per_worker } = &*self.key_counts;
        Heat(per_worker.get_or(|| Counters::new(*size)).count(self.heat_hash(key)))
    }

    pub(super) fn highest_heat(&self, key: &[u8]) -> Heat {
        let hash = self.heat_hash(key);
        let read = |worker: &Counters| {
            let [first, second] = worker.of(hash).map(|counter| counter.load(Relaxed));
            first.min(second)
        };
        Heat(self.key_counts.per_worker.iter().map(read).max().unwrap_or(0))
    }

    /// Keys that share a `{tag}` share their candidates, so they are hot together.
    #[inline]
    fn heat_hash(&self, key: &[u8]) -> u64 {
        xxh3_64_with_seed(self.placement.deciding_part(key), SEED)
    }
}
