//! Counters that belong to a backend or pool, so its series come and go with it and the request
//! path looks up no labels.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::CacheResult;
use crate::balance::Reason;
use crate::upstream::FailureKind;

/// Upper bounds of the latency histogram, in microseconds.
pub const LATENCY_BOUNDS: [u64; 14] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 10_000_000, 60_000_000,
];

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct BackendCounters {
    pub picks: [Counter; Reason::LABELS.len()],
    /// By the first digit of the status, from 1.
    pub responses: [Counter; 5],
    pub cache: [Counter; CacheResult::LABELS.len()],
    pub received: Counter,
    pub sent: Counter,
    pub latency_nanos: Counter,
    /// Not cumulative; the last is for everything past the bounds.
    pub latency: [Counter; LATENCY_BOUNDS.len() + 1],
    pub errors: [Counter; FailureKind::LABELS.len()],
}

impl BackendCounters {
    pub fn responded(&self, status: u16, latency: Duration) {
        self.responses[usize::from(status / 100).clamp(1, 5) - 1].add(1);
        let nanos = latency.as_nanos() as u64;
        self.latency[LATENCY_BOUNDS.iter().take_while(|&&bound| nanos > bound * 1000).count()]
            .add(1);
        self.latency_nanos.add(nanos);
    }
}

#[derive(Default)]
pub struct PoolCounters {
    /// Cache results of requests that their home served, and of those that another did.
    pub home: [Counter; CacheResult::LABELS.len()],
    pub displaced: [Counter; CacheResult::LABELS.len()],
    pub retries_denied: Counter,
    pub dns_failures: Counter,
}

impl PoolCounters {
    pub fn cached(&self, reason: Reason, result: CacheResult) {
        match reason {
            Reason::Home => self.home[result as usize].add(1),
            Reason::NoKey => {}
            _ => self.displaced[result as usize].add(1),
        }
    }
}
