//! Takes a backend out of its pool for failing real requests.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::{debug, warn};

use super::pool::{Backend, Live, Pool};
use crate::balance::{Ejection, Strike, Suspicion};
use crate::clock::Time;
use crate::upstream::probe;

/// The longest that a suspect has to answer limpet's own request, which needs no origin.
const MAX_ANSWER_TIME: Duration = Duration::from_secs(2);

/// A backend that has answered is not asked again for this long, so that a client cannot multiply
/// its requests through limpet's own.
const RESPITE: Duration = Duration::from_secs(5);

/// A backend, with all that it takes to eject it after the request and its config have gone.
struct Case {
    live: Arc<Live>,
    backend: Arc<Backend>,
    rule: Ejection,
    max_percent: u32,
    reason: String,
}

/// Holds a failure against the backend, and ejects it if that is one too many.
///
/// A client can make a healthy backend close a connection, for example with a head that is too
/// large for it. So such failures need a second sign: a request of limpet's own must fail too.
pub fn blame(pool: &Pool, backend: &Arc<Backend>, strike: Strike, cause: &dyn Display) {
    let Some(settings) = &*pool.config.ejection else { return };
    let rule = Ejection {
        failures: *settings.failures,
        duration: settings.duration.0,
        max_duration: settings.max_duration.0,
    };
    let now = Time::now();
    let suspicion = backend.health(|health| health.failed(strike, rule, now));
    let max_percent = *settings.max_percent;
    if suspicion == Suspicion::TooFew || !pool.live.snapshot.load().may_eject(max_percent, now) {
        return;
    }
    let reason = format!("{} requests in a row failed; the last: {cause}", rule.failures);
    let case =
        Case { live: pool.live.clone(), backend: backend.clone(), rule, max_percent, reason };
    let take_turn = |from| (from <= now.0).then_some(Time::NEVER.0);
    if suspicion == Suspicion::Certain {
        case.eject();
    } else if backend.peer.may_ask_from.fetch_update(Relaxed, Relaxed, take_turn).is_ok() {
        let timeouts = &pool.config.timeouts;
        let answer_time = timeouts.first_byte.0.min(MAX_ANSWER_TIME);
        tokio::task::spawn_local(case.confirm(timeouts.connect.0, answer_time));
    }
}

impl Case {
    async fn confirm(self, connect_time: Duration, answer_time: Duration) {
        let Backend { name, peer, .. } = &*self.backend;
        let answer = probe::sign_of_life(&peer.target.load_full(), connect_time, answer_time).await;
        let pause = match answer {
            Ok(()) => {
                debug!(pool = peer.pool, backend = name, self.reason, "backend answers, and stays");
                self.backend.answered();
                RESPITE
            }
            Err(_) => {
                self.eject();
                Duration::ZERO
            }
        };
        peer.may_ask_from.store((Time::now() + pause).0, Relaxed);
    }

    fn eject(&self) {
        let Self { live, backend, rule, max_percent, reason } = self;
        let now = Time::now();
        let _turn = live.ejecting.lock();
        // Meanwhile it may have answered, or another worker may have ejected it or another backend.
        if backend.health(|health| health.suspicion(*rule)) != Suspicion::TooFew
            && live.snapshot.load().may_eject(*max_percent, now)
        {
            let span = backend.health(|health| health.eject(reason.clone(), *rule, now));
            let duration = humantime::format_duration(span);
            warn!(pool = backend.peer.pool, backend = backend.name, reason, %duration, "backend is ejected");
        }
    }
}
