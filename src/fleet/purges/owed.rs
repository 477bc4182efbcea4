//! A backend's backlog as all threads share it. Every change to it is carried over to the backend's
//! health and to the log, and starts a replay if one is needed.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tracing::{error, info, warn};

use super::backlog::{Backlog, Entry, MAX_BYTES, MAX_WITHHELD};
use super::{Answer, Purge, Silence, replay};
use crate::clock::Time;
use crate::fleet::Backend;
use crate::telemetry::Throttle;

/// The most purges that may await one backend's answer. Senders need not wait for theirs, so
/// nothing else would limit them. More are owed without being sent.
const MAX_UNDER_WAY: u32 = 1024;

/// A backend that only said 503 for less than this still has its objects, and its stand-ins have
/// hardly any of them. So it gets its keys back at once, without a warm-up.
const BRIEF: Duration = Duration::from_secs(5);

/// Once a replay has been succeeding for this long, new purges no longer join its end. It sends one
/// at a time, and would never catch up with purges that come faster than that.
const MAX_IN_ORDER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct OwedPurges {
    state: Mutex<State>,
    /// Tells purges that are waiting for the replay to look again.
    changed: Notify,
    /// Cuts the replay's pause short.
    pub(super) hurry: Notify,
    under_way: AtomicU32,
    lost_total: AtomicU64,
}

#[derive(Default)]
pub(super) struct State {
    pub backlog: Backlog<Arc<Purge>>,
    pub presence: Presence,
    pub is_replaying: bool,
    /// It neither answers nor refuses, so waiting for it would be in vain.
    pub is_silent: bool,
    /// Counts the tries that failed.
    pub failures: u64,
    /// Why the latest try failed. Empty if it did not.
    pub last_failure: String,
    /// Since when every try has succeeded.
    pub succeeds_since: Option<Time>,
    withheld_since: Option<Time>,
    /// It has failed to answer while its keys were withheld, so it may have been restarted.
    was_away: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Presence {
    #[default]
    Member,
    /// It has left DNS. Nothing is sent to it, since its address may now be another machine's.
    Absent,
    Removed,
}

/// Whether a new purge may be sent to a backend.
pub enum Readiness<'a> {
    Ready {
        _counted: UnderWay<'a>,
    },
    /// The purge must be owed unsent, for this reason.
    Behind(String),
    NotAMember,
}

/// Counts a purge as awaiting the backend's answer until it is dropped.
pub struct UnderWay<'a>(&'a AtomicU32);

/// What the API and the metrics show.
pub struct PurgeSummary {
    pub owed: usize,
    /// Sent, and not yet answered.
    pub under_way: u32,
    pub lost_total: u64,
    pub must_be_emptied: bool,
    pub last_failure: String,
}

impl OwedPurges {
    pub fn summary(&self) -> PurgeSummary {
        let state = self.state();
        PurgeSummary {
            owed: state.backlog.len(),
            under_way: self.under_way.load(Relaxed),
            lost_total: self.lost_total.load(Relaxed),
            must_be_emptied: state.backlog.may_be_stale(),
            last_failure: state.last_failure.clone(),
        }
    }

    /// Lets earlier purges go first, but waits for them only until `deadline`. If the first of them
    /// fails, the new one is tried all the same: the fault may be that purge's own.
    pub async fn readiness(&self, deadline: Time) -> Readiness<'_> {
        let mut failures_before = None;
        loop {
            let changed = self.changed.notified();
            let behind = {
                let state = self.state();
                let has_failed_again =
                    *failures_before.get_or_insert(state.failures) < state.failures;
                let is_long = |since| Time::now().since(since) >= MAX_IN_ORDER;
                let may_pass = has_failed_again || state.succeeds_since.is_some_and(is_long);
                let behind = || format!("it is still owed {} earlier purges", state.backlog.len());
                if state.presence != Presence::Member {
                    return Readiness::NotAMember;
                } else if state.is_silent && state.backlog.len() > 0 {
                    return Readiness::Behind(format!("it does not answer, and {}", behind()));
                } else if !state.backlog.withholds() || may_pass {
                    return self.begin_delivery();
                }
                behind()
            };
            self.hurry.notify_one();
            if tokio::time::timeout_at(deadline.instant().into(), changed).await.is_err() {
                return Readiness::Behind(behind);
            }
        }
    }

    fn begin_delivery(&self) -> Readiness<'_> {
        let raise = |count| (count < MAX_UNDER_WAY).then_some(count + 1);
        match self.under_way.fetch_update(Relaxed, Relaxed, raise) {
            Ok(_) => Readiness::Ready { _counted: UnderWay(&self.under_way) },
            Err(_) => Readiness::Behind(format!("it has yet to answer {MAX_UNDER_WAY} purges")),
        }
    }

    /// Whether a replay is under way that the backend is taking.
    pub fn is_catching_up(&self) -> bool {
        let state = self.state();
        state.is_replaying && !state.is_silent && state.last_failure.is_empty()
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Backend {
    /// Records what came of a new purge, and says whether it is now owed. `answer` is `None` if it was
    /// not sent. At most `limit` purges are kept.
    pub fn record_purge(
        self: &Arc<Self>,
        purge: &Arc<Purge>,
        answer: Option<&Answer>,
        limit: usize,
    ) -> bool {
        self.change_purges(|state, now| {
            if let Some(Answer::Settled(_)) = answer {
                state.answered(now);
                state.backlog.settled(purge.number);
                return false;
            } else if state.presence == Presence::Removed {
                return false;
            }
            let entry = Entry::new(purge.number, purge.bytes, purge.clone());
            state.backlog.add(entry, limit, now);
            match answer {
                Some(Answer::Missing(cause, silence)) => state.missed(cause, *silence),
                Some(_) => state.was_unavailable(now),
                None => {}
            }
            limit > 0
        })
    }

    #[cold]
    pub fn log_serving_while_withheld(&self, now: Time) {
        static THROTTLE: Throttle = Throttle::new();
        if THROTTLE.allows(now) {
            let (pool, backend) = (&self.peer.pool, &self.name);
            warn!(pool, backend, "backend serves although it is owed purges, since no other can");
        }
    }

    /// The operator has emptied the cache, so nothing that it has missed matters any more.
    pub fn forget_purges(self: &Arc<Self>) {
        self.change_purges(|state, _| state.backlog = Backlog::default());
    }

    pub(super) fn set_presence(self: &Arc<Self>, presence: Presence) {
        self.change_purges(|state, _| {
            state.presence = presence;
            state.unreachable(false);
            if presence == Presence::Removed {
                if let owed @ 1.. = state.backlog.len() {
                    let (pool, backend) = (&self.peer.pool, &self.name);
                    warn!(pool, backend, owed, "backend is gone and its purges are dropped; empty it before it serves again");
                }
                state.backlog = Backlog::default();
            }
        });
    }

    pub(super) fn change_purges<R>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut State, Time) -> R,
    ) -> R {
        let (purges, now) = (&self.peer.purges, Time::now());
        let mut state = purges.state();
        let (was_stale, lost_before) = (state.backlog.may_be_stale(), state.backlog.lost());
        let was_member = state.presence == Presence::Member;
        let result = change(&mut state, now);
        purges.lost_total.fetch_add(state.backlog.lost().saturating_sub(lost_before), Relaxed);

        self.update_withholding(&mut state, now);
        let is_member = state.presence == Presence::Member;
        let is_news = !was_stale
            || (lost_before == 0 && state.backlog.lost() > 0)
            || (is_member && !was_member);
        // One that has left DNS may never return, so the news waits until it does.
        if state.backlog.may_be_stale() && is_news && is_member {
            self.log_staleness(&state);
        } else if was_stale
            && !state.backlog.may_be_stale()
            && state.backlog.len() == 0
            && is_member
        {
            info!(pool = self.peer.pool, backend = self.name, "cache need no longer be emptied");
        }
        if state.backlog.len() == 0 {
            state.is_silent = false;
            state.succeeds_since = None;
        } else if is_member && !std::mem::replace(&mut state.is_replaying, true) {
            tokio::task::spawn_local(replay::run(self.clone()));
        }
        drop(state);
        purges.changed.notify_waiters();
        result
    }

    fn update_withholding(&self, state: &mut State, now: Time) {
        let (pool, backend) = (&self.peer.pool, &self.name);
        match (state.withheld_since, state.backlog.withholds()) {
            (None, true) => {
                state.withheld_since = Some(now);
                self.withhold(now);
                if state.presence == Presence::Member {
                    let cause = &state.last_failure;
                    warn!(pool, backend, cause, "backend missed a purge; its keys are withheld");
                }
            }
            (Some(since), false) => {
                state.withheld_since = None;
                let is_brief = !state.was_away && now.since(since) < BRIEF;
                let warm_up = self.peer.live.upgrade().is_some_and(|live| {
                    live.snapshot.load().warms_up_on_release(self, since, is_brief, now)
                });
                self.release(warm_up, now);
                if state.backlog.len() == 0 && state.presence == Presence::Member {
                    info!(pool, backend, "backend is owed no more purges");
                }
            }
            _ => {}
        }
        state.was_away &= state.withheld_since.is_some() || state.presence == Presence::Absent;
    }

    fn log_staleness(&self, state: &State) {
        let cause = match state.backlog.lost() {
            0 => format!("it has not taken the purges that it is owed within {MAX_WITHHELD:?}"),
            _ => format!(
                "purges that it missed were dropped, for being past `broadcast.replay` or {} MiB, \
                 or for failing again and again",
                MAX_BYTES >> 20
            ),
        };
        error!(
            pool = self.peer.pool,
            backend = self.name,
            cause,
            last_failure = state.last_failure,
            "cache must be emptied: it may serve objects that were purged"
        );
    }
}

impl State {
    pub fn missed(&mut self, cause: &str, silence: Silence) {
        self.succeeds_since = None;
        if silence != Silence::AfterDelivery {
            self.unreachable(silence == Silence::Unreached);
        }
        cause.clone_into(&mut self.last_failure);
    }

    pub fn was_unavailable(&mut self, asked_at: Time) {
        self.succeeds_since = None;
        self.answered(asked_at);
        "it answered 503".clone_into(&mut self.last_failure);
    }

    pub fn unreachable(&mut self, is_silent: bool) {
        self.was_away = true;
        self.is_silent = is_silent;
        self.backlog.unreachable();
    }

    pub fn answered(&mut self, asked_at: Time) {
        self.is_silent = false;
        self.backlog.answered(asked_at);
    }
}
