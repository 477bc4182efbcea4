//! Probes one backend for as long as it is in its pool.

mod attention;
mod pacer;
mod rate;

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
use rate::ProberId;

/// Each wait is the interval give or take this much, so that probes and proxies drift apart.
const JITTER: f64 = 0.1;
/// With more backends than this, probes can overflow the listen queue of a host that they share.
const CROWD: usize = 128;
/// How often a probe that timed out is made again while others are known to get lost.
const REPEATS_WHILE_LOSSY: u32 = 5;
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
    /// When the last probe began, if it timed out in a crowd while the backend was not down.
    maybe_lost: Option<Instant>,
}

impl Prober {
    /// The first probe goes out as soon as the pacer has room.
    pub fn start(backend: Arc<Backend>, check: HealthCheck, live: Arc<Live>) -> Self {
        let probing = Probing {
            shared: Shared::of(&backend.peer.pool),
            pacer: PACER.with(Rc::clone),
            check: check.clone(),
            pace: Pace::First,
            maybe_lost: None,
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
        let (mut attended, mut repeats) = (Duration::ZERO, 0);
        loop {
            let turn = self.pacer.turn(&self.shared.lines, self.pace).await;
            let start = turn.start;
            let target = self.backend.peer.target.load_full();
            // Boxed, so that the many probers that only wait hold no room for a probe.
            let probe =
                Box::pin(turn.run(attention::timed(probe::run(&target, &self.check), limit)));
            let Some((result, timing)) = probe.await else {
                self.pace = Pace::Slow;
                continue;
            };
            let maybe_lost = self.maybe_lost.take();
            if matches!(result, Some(Ok(()))) {
                self.pacer.passed(timing.elapsed);
                let id = ProberId(Arc::as_ptr(&self.backend).addr());
                maybe_lost.into_iter().for_each(|began| self.pacer.lost(id, began));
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
            let probed = self.backend.health(|health| health.probed);
            // Each prober holds the pacer.
            if probed == Probed::Down || Rc::strong_count(&self.pacer) <= CROWD {
                return (start, result);
            }
            self.maybe_lost = Some(start);
            if repeats >= self.repeats_in_a_crowd(probed) {
                return (start, result);
            }
            repeats += 1;
        }
    }

    /// How often a time-out is doubted when limpet's other probes may have caused it.
    fn repeats_in_a_crowd(&self, probed: Probed) -> u32 {
        let decides_alone = probed == Probed::Pending || *self.check.fall == 1;
        if self.pacer.is_lossy() { REPEATS_WHILE_LOSSY } else { decides_alone.into() }
    }

    fn record(&self, result: Result<(), String>) {
        let (backend, now) = (&self.backend, Time::now());
        let after = Thresholds { rise: *self.check.rise, fall: *self.check.fall };
        let HealthCheck { path, port, .. } = &self.check;
        if result.is_ok() && path.is_some() && port.is_none() {
            backend.peer.last_heard.set(now);
        }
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
