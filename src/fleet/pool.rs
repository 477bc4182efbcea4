//! A pool as requests see it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use tracing::warn;

use crate::balance::{self, Ejection, RetryBudget};
use crate::clock::Time;
use crate::config;
use crate::telemetry::{BackendCounters, HotKeys, PerThread, PoolCounters};
use crate::upstream::{Failure, Target};

pub type Backend = balance::Backend<Peer>;
pub type Lease = balance::Lease<Peer>;
pub type Seat = balance::Seat<Peer>;
pub type Snapshot = balance::Snapshot<Peer>;

/// Failed requests to a backend are logged at most this often; all are counted.
const LOG_EVERY: Duration = Duration::from_secs(5);

pub struct Pool {
    pub name: String,
    pub config: config::Pool,
    pub live: Arc<Live>,
    /// Its place among the state's pools.
    pub fallback: Option<usize>,
}

/// The part of a pool that outlives a reload.
pub struct Live {
    pub snapshot: ArcSwap<Snapshot>,
    pub budget: RetryBudget,
    pub rotation: AtomicUsize,
    pub counters: PerThread<PoolCounters>,
    pub hot_keys: HotKeys,
    /// Since when, and why, DNS has not been answering.
    pub stale: ArcSwapOption<(Time, String)>,
    /// Makes counting the ejected and ejecting one more a single step.
    ejecting: std::sync::Mutex<()>,
}

/// What the proxy keeps with each backend.
pub struct Peer {
    pub pool: String,
    pub target: ArcSwap<Target>,
    pub counters: PerThread<BackendCounters>,
    quiet_until: AtomicU64,
}

impl Live {
    pub(super) fn new(snapshot: Snapshot) -> Arc<Self> {
        Arc::new(Self {
            snapshot: ArcSwap::from_pointee(snapshot),
            budget: RetryBudget::default(),
            rotation: AtomicUsize::new(0),
            counters: PerThread::default(),
            hot_keys: HotKeys::default(),
            stale: ArcSwapOption::empty(),
            ejecting: std::sync::Mutex::default(),
        })
    }
}

impl Peer {
    pub(super) fn new(pool: &str, target: Arc<Target>) -> Self {
        Self {
            pool: pool.to_owned(),
            target: target.into(),
            counters: PerThread::default(),
            quiet_until: AtomicU64::new(0),
        }
    }

    /// Counts a failure, and now and then logs one.
    pub fn failed(&self, backend: &str, failure: &Failure) {
        self.counters.local().errors[failure.kind].add(1);
        let now = Time::now();
        if self
            .quiet_until
            .fetch_update(Relaxed, Relaxed, |until| (until <= now.0).then_some((now + LOG_EVERY).0))
            .is_ok()
        {
            warn!(
                pool = self.pool,
                backend,
                cause = failure.to_string(),
                "request to backend failed"
            );
        }
    }
}

impl Pool {
    /// Holds a failure against the backend, and ejects it if that is one too many. `request`
    /// identifies a request that may itself be the cause.
    pub fn blame(&self, backend: &Backend, request: Option<u64>, cause: &dyn std::fmt::Display) {
        let Some(settings) = &*self.config.ejection else { return };
        let rule = Ejection {
            failures: *settings.failures,
            duration: settings.duration.0,
            max_duration: settings.max_duration.0,
        };
        let now = Time::now();
        let _turn = self.live.ejecting.lock();
        if backend.health(|health| health.failed(request, rule, now))
            && self.live.snapshot.load().may_eject(*settings.max_percent, now)
        {
            let reason = format!("{} requests in a row failed; the last: {cause}", rule.failures);
            let span = backend.health(|health| health.eject(reason.clone(), rule, now));
            warn!(pool = self.name, backend = backend.name, reason, duration = %humantime::format_duration(span), "backend is ejected");
        }
    }
}
