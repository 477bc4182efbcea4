//! Probes one backend for as long as it is in its pool.

mod attention;
mod pacer;

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use super::Backend;
use super::pool::Live;
use crate::balance::{Probed, Thresholds};
use crate::clock::Time;
use crate::config::HealthCheck;
use crate::net::Task;
use crate::upstream::probe;
use pacer::{Pace, Pacer, PoolLines};

/// Each wait is the interval give or take this much, so that probes and proxies drift apart.
const JITTER: f64 = 0.1;
/// Assumed if the limit on open files cannot be read.
const USUAL_DESCRIPTORS: u64 = 1024;

// Every prober runs on the one thread that applies changes.
thread_local! {
    static PACER: Rc<Pacer> = Rc::new(Pacer::new(
        rlimit::Resource::NOFILE.get_soft().unwrap_or(USUAL_DESCRIPTORS),
    ));
    static POOLS: RefCell<HashMap<String, Weak<Shared>>> = RefCell::default();
}

/// Dropping it cancels a probe that is under way, which then counts as nothing.
pub struct Prober {
    pub check: HealthCheck,
    _task: Task,
}

/// What the probers of one pool share.
struct Shared {
    pool: String,
    lines: PoolLines,
}

struct Probing {
    backend: Arc<Backend>,
    check: HealthCheck,
    live: Arc<Live>,
    pacer: Rc<Pacer>,
    shared: Rc<Shared>,
    pace: Pace,
}

impl Prober {
    /// The first probe goes out as soon as the pacer has room.
    pub fn start(backend: Arc<Backend>, check: HealthCheck, live: Arc<Live>) -> Self {
        let probing = Probing {
            shared: Shared::of(&backend.peer.pool),
            pacer: PACER.with(Rc::clone),
            check: check.clone(),
            pace: Pace::Prompt,
            backend,
            live,
        };
        Self { check, _task: Task::spawn(probing.run()) }
    }
}

impl Probing {
    async fn run(mut self) {
        // The second probe comes early by a random amount, or a large pool would be probed in bursts.
        let mut wait = 0.5 + 0.5 * fastrand::f64();
        loop {
            let (start, result) = self.probe().await;
            if let Some(result) = result {
                self.record(result);
            }
            sleep_until(start + self.check.interval.0.mul_f64(wait)).await;
            wait = 1.0 + JITTER * (2.0 * fastrand::f64() - 1.0);
        }
    }

    /// Probes until there is a result for which limpet is not to blame, and says when that probe began.
    async fn probe(&mut self) -> (Instant, Option<Result<(), String>>) {
        let limit = self.check.timeout.0;
        let mut attended = Duration::ZERO;
        loop {
            let turn = self.pacer.turn(&self.shared.lines, self.pace).await;
            let (start, is_crowded) = (turn.start, turn.is_crowded && self.pace == Pace::Prompt);
            let target = self.backend.peer.target.load_full();
            // Boxed, so that the many probers that only wait hold no room for a probe.
            let probe =
                Box::pin(turn.run(attention::timed(probe::run(&target, &self.check), limit)));
            let Some((result, timing)) = probe.await else {
                self.pace = Pace::Slow;
                continue;
            };
            if matches!(result, Some(Ok(()))) {
                self.pacer.passed(timing.elapsed);
            }
            if !matches!(result, Some(Err(_))) || !timing.may_have_timed_out(limit) {
                self.pace = Pace::Prompt;
                return (start, result);
            }
            if !timing.was_fair(limit, attended) {
                attended += timing.attended;
                continue;
            }
            self.pace = Pace::Slow;
            // limpet's other probes may have filled the queue of a host that the backends share.
            if !(is_crowded && self.one_failure_decides()) {
                return (start, result);
            }
        }
    }

    fn one_failure_decides(&self) -> bool {
        *self.check.fall == 1 || self.backend.health(|health| health.probed == Probed::Pending)
    }

    fn record(&self, result: Result<(), String>) {
        let (backend, now) = (&self.backend, Time::now());
        let after = Thresholds { rise: *self.check.rise, fall: *self.check.fall };
        let warm_up = result.is_ok()
            && !backend.is_healthy(now)
            && self.live.snapshot.load().has_stand_in(now);
        let change = backend.health(|health| {
            health
                .probe(result, after, warm_up, now)
                .then(|| (health.probed, health.probe_reason.clone()))
        });
        match change {
            Some((Probed::Up, reason)) => {
                info!(pool = backend.peer.pool, backend = backend.name, reason, "backend is up")
            }
            Some((_, reason)) => {
                warn!(pool = backend.peer.pool, backend = backend.name, reason, "backend is down")
            }
            None => {}
        }
    }
}

impl Shared {
    fn of(pool: &str) -> Rc<Self> {
        POOLS.with_borrow_mut(|pools| {
            pools.get(pool).and_then(Weak::upgrade).unwrap_or_else(|| {
                let shared = Rc::new(Self { pool: pool.to_owned(), lines: PoolLines::default() });
                pools.insert(pool.to_owned(), Rc::downgrade(&shared));
                shared
            })
        })
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // If the thread is ending, the map may be gone already.
        let _ = POOLS.try_with(|pools| pools.borrow_mut().remove(&self.pool));
    }
}
