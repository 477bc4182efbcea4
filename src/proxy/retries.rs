//! The failed attempts of one request in one pool: whether it may try again, and who is to blame.

use std::sync::Arc;

use http::request::Parts;
use xxhash_rust::xxh3::xxh3_64;

use crate::balance::{Heat, Refusal, Strike};
use crate::clock::Time;
use crate::fleet::{self, Backend, Pool};
use crate::upstream::{Delivery, Failure, FailureKind};

/// A refusal is instant and burdens nobody, so this many do not count against `retries`. That
/// carries requests over a run of dead backends before any probe has noticed them.
const FREE_REFUSALS: u32 = 16;

/// Call `failed` for each failed attempt, and `conclude` once at the end.
pub struct Retries<'a> {
    pool: &'a Pool,
    tried: Vec<Arc<Backend>>,
    last_failure: Option<FailureKind>,
    retries: u32,
    refusals: u32,
    /// Backends that failed once they had the request, which may be the request's own doing.
    suspects: Vec<(Arc<Backend>, Failure)>,
}

impl<'a> Retries<'a> {
    #[inline]
    pub fn new(pool: &'a Pool) -> Self {
        pool.live.budget.earn();
        let (tried, suspects) = (Vec::new(), Vec::new());
        Self { pool, tried, last_failure: None, retries: 0, refusals: 0, suspects }
    }

    pub fn tried(&self) -> &[Arc<Backend>] {
        &self.tried
    }

    pub fn last_failure(&self) -> Option<FailureKind> {
        self.last_failure
    }

    /// Whether no backend has acted on the request, apart from any that it has moved on from.
    pub fn all_unsent(&self) -> bool {
        self.suspects.is_empty()
    }

    /// Records a failure, and says whether another backend may be tried. `may_repeat` is whether the
    /// request itself allows that.
    pub fn failed(&mut self, backend: &Arc<Backend>, failure: Failure, may_repeat: bool) -> bool {
        let (pool, kind) = (self.pool, failure.kind);
        backend.peer.failed(&backend.name, &failure);
        self.tried.push(backend.clone());
        self.last_failure = Some(kind);
        if kind == FailureKind::Local {
            return false;
        }
        let was_sent = matches!(failure.delivery, Delivery::MaybeSent | Delivery::Final);
        if was_sent {
            // A retry is wasted when it fails too, or when a backend is still at work on the first try.
            if kind == FailureKind::Timeout || !self.suspects.is_empty() {
                pool.live.budget.charge();
            }
            self.suspects.push((backend.clone(), failure));
        } else if failure.delivery == Delivery::Unsent {
            fleet::blame(backend, Strike::Unreachable, &failure);
        }

        if matches!(kind, FailureKind::Refused | FailureKind::Dns) && self.refusals < FREE_REFUSALS
        {
            self.refusals += 1;
            return may_repeat && *pool.config.retries > 0;
        }
        self.retries += 1;
        if !may_repeat || self.retries > *pool.config.retries {
            return false;
        }
        let is_affordable = !was_sent || pool.live.budget.allows_retry();
        pool.live.counters.local().retries_denied.add((!is_affordable).into());
        is_affordable
    }

    /// Whether the request has somewhere better to go than a backend that has been taken out.
    pub fn may_move_on(&self, now: Time) -> bool {
        let pool = self.pool;
        self.retries < *pool.config.retries
            && (pool.live.snapshot.load().has_room_outside(&self.tried, now)
                || (pool.fallback.is_some() && self.all_unsent() && self.has_nobody(now)))
    }

    fn has_nobody(&self, now: Time) -> bool {
        let picked = self.pool.live.pick(None, Heat::default(), &self.tried, now);
        matches!(picked, Err(Refusal::Nobody))
    }

    /// The request has stopped waiting for a backend that was taken out. The budget is not charged,
    /// so that all the requests which that backend held can move on.
    pub fn moved_on(&mut self, backend: &Arc<Backend>) {
        let cause = "it was taken out while the request waited for it";
        backend.peer.failed(&backend.name, &Failure::sent(FailureKind::Timeout, cause));
        self.tried.push(backend.clone());
        self.last_failure = Some(FailureKind::Timeout);
        self.retries += 1;
    }

    /// After the last allowed attempt: why there could have been no other, if that is so. A pool
    /// whose every backend has been tried falls back, whether or not that used up its retries.
    pub fn refusal_of_another_try(&self, now: Time) -> Option<Refusal> {
        // Without a fallback the answer changes nothing, and a pick reads every backend.
        self.pool.fallback?;
        let picked = self.pool.live.pick(None, Heat::default(), &self.tried, now);
        picked.err().filter(|_| self.last_failure != Some(FailureKind::Local))
    }

    /// A request that failed wherever it went says nothing about any one backend.
    #[inline]
    pub fn conclude(&self, request: &Parts, was_answered: bool) {
        if was_answered || self.suspects.len() == 1 {
            for (backend, failure) in &self.suspects {
                fleet::blame(backend, Strike::Unanswered(identity(request)), failure);
            }
        }
    }
}

/// Requests for one path count as one, whatever their queries.
pub fn identity(request: &Parts) -> u64 {
    xxh3_64(request.uri.path().as_bytes())
}
