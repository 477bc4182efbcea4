//! Sends a backend the purges that it is owed, one at a time and in order.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::warn;

use super::owed::Presence;
use super::{Answer, Purge, Silence};
use crate::clock::Time;
use crate::config;
use crate::fleet::Backend;
use crate::telemetry::Throttle;
use crate::upstream::{Connections, FailureKind, PrivateConnections, Sharing, probe};

/// The pause after a failed try doubles from the first to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_millis(500);

/// The pause grows by its own length for each so many replays, so that a large outage does not
/// keep a worker busy.
const REPLAYS_AT_FULL_PACE: u32 = 200;

/// A purge that has had no answer for this long may have gone to a backend that is frozen or cut off.
const PATIENCE: Duration = Duration::from_secs(1);

/// How long a backend has to show a sign of life, and the time between two such questions.
const ANSWER_TIME: Duration = Duration::from_secs(2);

static REPLAYS: AtomicU32 = AtomicU32::new(0);

/// Ends when the backend is owed nothing or has left its pool.
pub async fn run(backend: Arc<Backend>) {
    REPLAYS.fetch_add(1, Relaxed);
    tokio::select! {
        () = send_all(&backend) => {}
        () = keep_deadline(&backend) => {}
    }
    REPLAYS.fetch_sub(1, Relaxed);
}

async fn send_all(backend: &Arc<Backend>) {
    let connections = Connections::default();
    let mut pause = FIRST_PAUSE;
    let mut last_question = None;
    // The try that made the first purge owed has only just failed.
    let mut must_pause = !backend.peer.purges.state().last_failure.is_empty();
    loop {
        if must_pause {
            let crowding = 1 + REPLAYS.load(Relaxed) / REPLAYS_AT_FULL_PACE;
            let _ = timeout(pause * crowding, backend.peer.purges.hurry.notified()).await;
            pause = MAX_PAUSE.min(2 * pause);
            connections.sweep(Time::now());
        }
        let Some((purge, config)) = next(backend) else { return };
        let mut is_settled = async |purge: &Purge| {
            try_once(backend, purge, &config, &connections, &mut last_question).await
        };
        must_pause = !is_settled(&purge).await;
        if must_pause {
            while let Some(purge) = behind_the_failing(backend)
                && is_settled(&purge).await
            {}
        } else {
            pause = FIRST_PAUSE;
        }
    }
}

/// With `None` the replay is marked as over, under the same lock, so a new debt starts another.
fn next(backend: &Backend) -> Option<(Arc<Purge>, Arc<config::Pool>)> {
    let mut state = backend.peer.purges.state();
    let config = backend.peer.live.upgrade().map(|live| live.config.load_full());
    let first = state.backlog.first().filter(|_| state.presence == Presence::Member);
    let next = first.map(|first| first.purge.clone()).zip(config);
    state.is_replaying = next.is_some();
    next
}

fn behind_the_failing(backend: &Backend) -> Option<Arc<Purge>> {
    let state = backend.peer.purges.state();
    let entry = state.backlog.first_behind_the_failing();
    entry.filter(|_| state.presence == Presence::Member).map(|entry| entry.purge.clone())
}

/// Says whether the purge is settled.
async fn try_once(
    backend: &Arc<Backend>,
    purge: &Purge,
    config: &config::Pool,
    connections: &Connections,
    last_question: &mut Option<Time>,
) -> bool {
    let private = PrivateConnections::default();
    let sharing = Sharing { private: &private, client: None, signs_in: purge.signs_in };
    let outcome = tokio::select! {
        biased;
        outcome = purge.send(backend, connections, sharing) => outcome,
        () = until_worth_sending_again(backend, config) => return false,
    };
    // What is owed stays owed when a reload turns broadcasts off.
    let settings = config.broadcast.0.clone().unwrap_or_default();
    let is_done = |status| settings.is_done(status);
    let answer = Answer::read(outcome, is_done).await;
    if let Answer::Settled(status) = answer
        && !is_done(status)
    {
        log_refusal(backend, status.as_u16());
    }
    backend.change_purges(|state, now| {
        match &answer {
            Answer::Settled(_) => {
                state.answered(now);
                state.last_failure.clear();
                state.succeeds_since.get_or_insert(now);
                return state.backlog.settled(purge.number);
            }
            Answer::Unavailable => state.was_unavailable(now),
            Answer::Missing(cause, silence) => state.missed(cause, *silence),
        }
        state.failures += 1;
        state.backlog.failed(purge.number, matches!(answer, Answer::Unavailable), now);
    });

    // A backend may close on this one purge, say for its size, and serve everything else.
    if matches!(answer, Answer::Missing(_, Silence::AfterDelivery))
        && last_question.is_none_or(|at| Time::now().since(at) >= ANSWER_TIME)
    {
        *last_question = Some(Time::now());
        answers_anything(backend, config).await;
    }
    matches!(answer, Answer::Settled(_))
}

/// Runs beside a try, and ends if a new connection would now do better than the one that it waits on.
///
/// A frozen backend answers the first try when it thaws, so more would only pile up in its queue.
/// But after a cut in the network, TCP may take a minute to send the first try again.
async fn until_worth_sending_again(backend: &Arc<Backend>, config: &config::Pool) {
    let target = backend.peer.target.load_full();
    let mut was_away = false;
    sleep(PATIENCE).await;
    while Arc::ptr_eq(&target, &backend.peer.target.load())
        && backend.peer.purges.state().presence == Presence::Member
    {
        match answers_anything(backend, config).await {
            true if was_away => return sleep(PATIENCE).await,
            true => sleep(ANSWER_TIME).await,
            false => {
                was_away = true;
                sleep(MAX_PAUSE).await;
            }
        }
    }
}

/// Asks for a sign of life, which decides whether the time for which keys are withheld is running.
async fn answers_anything(backend: &Arc<Backend>, config: &config::Pool) -> bool {
    use FailureKind::{ConnectTimeout, Timeout};
    let target = backend.peer.target.load_full();
    let answer = probe::sign_of_life(&target, config.timeouts.connect.0, ANSWER_TIME).await;
    // A backend may drop the question and answer everything else. So does a relay whose cache is gone,
    // but that answers no request or probe.
    let lately = config.health_check.as_ref().map_or(ANSWER_TIME, |check| 2 * check.interval.0);
    let heard_at = backend.peer.last_heard.get();
    backend.change_purges(|state, now| match answer.as_ref().map_err(|failure| failure.kind) {
        Ok(()) => state.answered(now),
        Err(Timeout | ConnectTimeout) => state.unreachable(true),
        Err(_) if heard_at > Time::ZERO && now.since(heard_at) <= lately.max(ANSWER_TIME) => {
            state.answered(now)
        }
        Err(_) => state.unreachable(false),
    });
    answer.is_ok()
}

/// Never ends.
async fn keep_deadline(backend: &Arc<Backend>) {
    loop {
        let deadline = backend.peer.purges.state().backlog.deadline();
        match deadline.map(|deadline| deadline.since(Time::now())) {
            Some(Duration::ZERO) => backend.change_purges(|state, now| state.backlog.tick(now)),
            left => sleep(left.unwrap_or(PATIENCE).min(PATIENCE)).await,
        }
    }
}

/// The sender was told that the purge is owed, so only the log can say that it came to nothing.
fn log_refusal(backend: &Backend, status: u16) {
    static THROTTLE: Throttle = Throttle::new();
    if THROTTLE.allows(Time::now()) {
        let (pool, name) = (&backend.peer.pool, &backend.name);
        warn!(pool, backend = name, status, "backend refused a purge that it was owed");
    }
}
