//! Ejects a backend that takes requests and answers nobody, as a frozen process does.
//!
//! Failures cannot show that: a request takes a minute to time out, and most clients leave first.
//! Waiting alone cannot either, since a cache also keeps requests waiting while its origin is slow.
//! So a backend that has been silent for a second is asked something that needs no origin.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::sleep_until;

use super::{MAX_ANSWER_TIME, RESPITE, Suspect};
use crate::clock::Time;
use crate::fleet::Backend;
use crate::upstream::{Failure, FailureKind, Target, probe};

/// A backend that owes a response, and has answered nobody for this long, is asked.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);

/// The most other backends that are asked the same, to see whether any would pass.
const WITNESSES: usize = 3;

/// Looks into a backend that has left a request unanswered, if it has answered nobody for a second.
/// Silence before `counted_from` is not held against it.
pub fn suspect_if_silent(backend: &Arc<Backend>, counted_from: Time, now: Time) {
    let silent_for = now.since(counted_from.max(backend.peer.last_heard.get()));
    if silent_for < SUSPECT_AFTER || backend.is_out(now) || !backend.peer.asking.begin(now) {
        return;
    }
    match Suspect::new(backend).filter(|suspect| suspect.may_eject(now)) {
        Some(suspect) => drop(tokio::task::spawn_local(look_into(suspect, now))),
        None => backend.peer.asking.end(SUSPECT_AFTER),
    }
}

async fn look_into(suspect: Suspect, since: Time) {
    let peer = &suspect.backend.peer;
    let failure = match silence_of(&suspect, &suspect.target, MAX_ANSWER_TIME).await {
        Some(failure) if is_unusual(&suspect).await && peer.last_heard.get() < since => failure,
        _ => return peer.asking.end(RESPITE),
    };
    let ejected = suspect.eject(format!("it answers nobody, not even limpet itself: {failure}"));
    peer.asking.end(Duration::ZERO);
    if let Some(end) = ejected {
        keep_out_while_silent(&suspect, end).await;
    }
}

/// Asks for a sign of life. A backend that closes on the question is at least not frozen.
async fn silence_of(suspect: &Suspect, target: &Arc<Target>, limit: Duration) -> Option<Failure> {
    use FailureKind::{ConnectTimeout, Refused, Timeout};
    let answer = probe::sign_of_life(target, suspect.config.timeouts.connect.0, limit).await;
    answer.err().filter(|failure| matches!(failure.kind, Timeout | ConnectTimeout | Refused))
}

/// Whether another backend answers the question. If none does, the pool is overloaded, or its
/// backends are not caches and treat the question as any request. Ejecting some would only harm it.
async fn is_unusual(suspect: &Suspect) -> bool {
    let mut others = suspect.others(Time::now());
    // With `max-percent: 100` the operator prefers an empty pool, which falls back, to a frozen one.
    if others.is_empty() || suspect.max_percent == 100 {
        return true;
    }
    // The keys are read only once, because workers change them during the sort.
    others.sort_by_cached_key(|other| Reverse(other.peer.last_heard.get()));
    let ask = async |other: &Arc<Backend>| {
        silence_of(suspect, &other.peer.target.load_full(), MAX_ANSWER_TIME).await.is_none()
    };
    let answers: FuturesUnordered<_> = others.iter().take(WITNESSES).map(ask).collect();
    answers.any(std::future::ready).await
}

/// Asks again just before the ejection ends, so that clients need not find out that the backend is
/// still frozen. After `max-duration` real requests get their say again.
async fn keep_out_while_silent(suspect: &Suspect, mut end: Time) {
    let Suspect { backend, target, rule, .. } = suspect;
    let last_end = Time::now() + rule.max_duration;
    let limit = MAX_ANSWER_TIME.min(rule.duration / 4);
    while end + rule.duration <= last_end {
        // This leaves time to connect, and then to answer.
        let time_to_ask = end.since(Time::ZERO).saturating_sub(2 * limit + limit / 4);
        sleep_until((Time::ZERO + time_to_ask).instant().into()).await;
        if suspect.is_outdated() || suspect.live.snapshot.load().seat(&backend.name).is_none() {
            return;
        }
        let asked = tokio::time::timeout(2 * limit, silence_of(suspect, target, limit)).await;
        let is_silent = !matches!(asked, Ok(None));
        let later = end + rule.duration;
        if !is_silent || !backend.health(|health| health.prolong_ejection(end, later)) {
            return;
        }
        end = later;
    }
}
