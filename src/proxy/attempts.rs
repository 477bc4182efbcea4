//! The failed attempts of one request: whether it may try again, and who is to blame.

use std::sync::Arc;

use http::request::Parts;
use xxhash_rust::xxh3::xxh3_64;

use crate::fleet::{Backend, Pool};
use crate::upstream::{Call, Delivery, Failure, FailureKind};

/// A refusal is instant and burdens nobody, so this many do not count against `retries`. That
/// carries requests over a run of dead backends before any probe has noticed them.
const FREE_REFUSALS: u32 = 16;

#[derive(Default)]
pub struct Attempts {
    pub tried: Vec<Arc<Backend>>,
    pub last_failure: Option<FailureKind>,
    retries: u32,
    refusals: u32,
    /// Backends that failed once they had the request, which may be the request's own doing.
    suspects: Vec<(Arc<Backend>, Failure)>,
}

impl Attempts {
    /// Records a failure, and says whether another backend may be tried.
    pub fn failed(
        &mut self,
        pool: &Pool,
        backend: &Arc<Backend>,
        failure: Failure,
        call: &Call<'_>,
    ) -> bool {
        backend.peer.failed(&backend.name, &failure);
        self.tried.push(backend.clone());
        self.last_failure = Some(failure.kind);
        let (kind, sent, may_repeat) =
            (failure.kind, failure.delivery == Delivery::MaybeSent, call.may_repeat(&failure));
        if kind == FailureKind::Local {
            return false;
        }
        // A retry is wasted when it fails too, or when a backend is still at work on the first try.
        if sent && (kind == FailureKind::Timeout || !self.suspects.is_empty()) {
            pool.live.budget.charge();
        }
        if sent {
            self.suspects.push((backend.clone(), failure));
        } else {
            pool.blame(backend, None, &failure);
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
        let affordable = !sent || pool.live.budget.allows_retry();
        pool.live.counters.local().retries_denied.add((!affordable).into());
        affordable
    }

    /// Whether no backend has had the request.
    pub fn all_unsent(&self) -> bool {
        self.suspects.is_empty()
    }

    /// A request that failed wherever it went says nothing about any one backend.
    #[inline]
    pub fn conclude(&self, pool: &Pool, call: &Call<'_>, answered: bool) {
        if answered || self.suspects.len() == 1 {
            for (backend, failure) in &self.suspects {
                pool.blame(backend, Some(identity(call.head)), failure);
            }
        }
    }
}

/// Requests for one path count as one, whatever their queries.
pub fn identity(head: &Parts) -> u64 {
    xxh3_64(head.uri.path().as_bytes())
}
