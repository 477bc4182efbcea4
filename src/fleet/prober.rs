//! Probes one backend for as long as it is in its pool.

use std::sync::Arc;

use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use super::Backend;
use super::pool::Live;
use crate::balance::{Probed, Thresholds};
use crate::clock::Time;
use crate::config::HealthCheck;
use crate::net::Task;
use crate::upstream::probe;

/// Each wait is the interval give or take this much, so that probes and proxies drift apart.
const JITTER: f64 = 0.1;

/// Dropping it cancels a probe that is under way, which then counts as nothing.
pub struct Prober {
    pub check: HealthCheck,
    _task: Task,
}

impl Prober {
    /// The first probe goes out at once.
    pub fn start(backend: Arc<Backend>, check: HealthCheck, live: Arc<Live>) -> Self {
        Self {
            check: check.clone(),
            _task: Task::spawn(async move { run(&backend, &check, &live).await }),
        }
    }
}

async fn run(backend: &Backend, check: &HealthCheck, live: &Live) {
    let after = Thresholds { rise: *check.rise, fall: *check.fall };
    // The second probe comes early by a random amount, or a large pool would be probed in bursts.
    let mut wait = 0.5 + 0.5 * fastrand::f64();
    loop {
        let next = Instant::now() + check.interval.0.mul_f64(wait);
        if let Some(result) = probe::run(&backend.peer.target.load_full(), check).await {
            let now = Time::now();
            let warm_up = !backend.is_healthy(now) && live.snapshot.load().has_stand_in(now);
            let change = backend.health(|health| {
                health
                    .probe(result, after, warm_up, now)
                    .then(|| (health.probed, health.probe_reason.clone()))
            });
            match change {
                Some((Probed::Up, reason)) => {
                    info!(pool = backend.peer.pool, backend = backend.name, reason, "backend is up")
                }
                Some((_, reason)) => warn!(
                    pool = backend.peer.pool,
                    backend = backend.name,
                    reason,
                    "backend is down"
                ),
                None => {}
            }
        }
        sleep_until(next).await;
        wait = 1.0 + JITTER * (2.0 * fastrand::f64() - 1.0);
    }
}
