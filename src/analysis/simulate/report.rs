//! The results of a simulation.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::super::table::{self, percent, row};
use super::super::trace::Summary;
use super::timeline::Timeline;

#[derive(Serialize)]
pub struct Report {
    pub pool: String,
    pub backends: usize,
    pub model: String,
    /// Each has to be fetched at least once.
    pub objects: usize,
    pub trace: Summary,
    pub results: Vec<Outcome>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub policy: &'static str,
    pub factor: u32,
    pub floor: Option<u32>,
    /// A flash crowd's included.
    pub requests: u64,
    /// No backend could take them.
    pub refused: u64,
    pub hit_ratio: f64,
    pub origin_fetches: u64,
    pub peak_load: usize,
    pub peak_over_mean: f64,
    pub overflow_ratio: f64,
    pub latency_mean_ms: f64,
    pub latency_p50_ms: f64,
    pub latency_p99_ms: f64,
    pub seconds: f64,
    pub timeline: Timeline,
}

impl Report {
    pub(super) fn headline(&self) -> String {
        format!(
            "pool {}: {} requests for {} objects on {} backends",
            self.pool, self.trace.requests, self.objects, self.backends
        )
    }

    /// The head, then a row for each variant.
    pub(super) fn rows(&self) -> Vec<Vec<String>> {
        let head = [
            "policy",
            "factor",
            "floor",
            "hit ratio",
            "origin fetches",
            "peak load",
            "peak/mean",
            "overflow",
            "mean ms",
            "p99 ms",
            "refused",
        ];
        let figures = |outcome: &Outcome| {
            vec![
                outcome.policy.to_owned(),
                if outcome.factor == 0 { "off".into() } else { outcome.factor.to_string() },
                outcome.floor.map_or("-".into(), |floor| floor.to_string()),
                percent(outcome.hit_ratio),
                outcome.origin_fetches.to_string(),
                outcome.peak_load.to_string(),
                format!("{:.2}", outcome.peak_over_mean),
                percent(outcome.overflow_ratio),
                format!("{:.1}", outcome.latency_mean_ms),
                format!("{:.1}", outcome.latency_p99_ms),
                outcome.refused.to_string(),
            ]
        };
        [row(&head)].into_iter().chain(self.results.iter().map(figures)).collect()
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n{}\n", self.headline(), self.model)?;
        table::write(f, 1, &self.rows())
    }
}
