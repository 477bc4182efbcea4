//! What one run has measured so far.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;

use super::Variant;
use super::report::Outcome;
use super::timeline::{Peak, Point, Timeline};
use crate::clock::Time;

pub struct Figures {
    offered: u64,
    total: Point,
    spread: u64,
    waited: u64,
    latencies: Histogram<u64>,
    pub peak: Peak,
    /// Unlike the rest, it includes the requests that only warm the caches.
    timeline: Timeline,
}

/// A request that a cache has taken.
pub struct Taken {
    pub cache: usize,
    /// That of the cache, with this request.
    pub load: usize,
    pub waited: Duration,
    /// From the end of the wait.
    pub time: Duration,
    pub fetched: bool,
    pub overflowed: bool,
    pub is_spread: bool,
    pub is_counted: bool,
}

impl Figures {
    pub fn new() -> Result<Self> {
        Ok(Self {
            offered: 0,
            total: Point::default(),
            spread: 0,
            waited: 0,
            latencies: Histogram::new(3)?,
            peak: Peak::default(),
            timeline: Timeline::new(),
        })
    }

    /// One that is offered and never taken was refused.
    pub fn offer(&mut self) {
        self.offered += 1;
    }

    pub fn add(&mut self, taken: &Taken, now: Time) {
        let latency = taken.waited + taken.time;
        let point = Point {
            requests: 1,
            origin_fetches: taken.fetched.into(),
            overflows: taken.overflowed.into(),
            peak_load: taken.load,
            latency_seconds_sum: latency.as_secs_f64(),
        };
        self.timeline.add(now, &point);
        if taken.is_counted {
            self.total.add(&point);
            self.spread += u64::from(taken.is_spread);
            self.waited += u64::from(!taken.waited.is_zero());
            // The histogram grows to fit, so this cannot fail.
            let _ = self.latencies.record(latency.as_micros() as u64);
            self.peak.add(taken.cache, taken.time);
        }
    }

    pub fn into_outcome(self, variant: &Variant, seconds: f64) -> Outcome {
        let (total, rules) = (self.total, variant.config.rules());
        let share = |count: u64| count as f64 / total.requests.max(1) as f64;
        let milliseconds = |quantile| self.latencies.value_at_quantile(quantile) as f64 / 1000.0;
        let bounded = !variant.mod_n && rules.factor > 0;
        Outcome {
            policy: if variant.mod_n { "mod-n" } else { variant.config.policy.label() },
            factor: if bounded { rules.factor } else { 0 },
            floor: bounded.then_some(rules.floor),
            overflow: variant.config.overflow_in_force().filter(|_| bounded),
            requests: self.offered,
            refused: self.offered - total.requests,
            hit_ratio: share(total.requests - total.origin_fetches),
            origin_fetches: total.origin_fetches,
            peak_load: total.peak_load,
            peak_over_mean: self.peak.over_mean,
            overflow_ratio: share(total.overflows),
            spread_ratio: share(self.spread),
            wait_ratio: share(self.waited),
            latency_mean_ms: 1000.0 * total.latency_seconds_sum / total.requests.max(1) as f64,
            latency_p50_ms: milliseconds(0.5),
            latency_p99_ms: milliseconds(0.99),
            seconds,
            timeline: self.timeline,
        }
    }
}
