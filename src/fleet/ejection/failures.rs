//! Ejects a backend whose requests fail one after another.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use tracing::debug;

use super::{MAX_ANSWER_TIME, RESPITE, Suspect};
use crate::balance::{Strike, Suspicion};
use crate::clock::Time;
use crate::fleet::Backend;
use crate::upstream::probe;

/// Holds a failure against the backend, and ejects it if that is one too many.
///
/// A client can make a healthy backend close a connection, for example with a head that is too
/// large for it. So such failures need a second sign: a request of limpet's own must fail too.
pub fn blame(backend: &Arc<Backend>, strike: Strike, cause: &dyn Display) {
    let Some(suspect) = Suspect::new(backend) else { return };
    let now = Time::now();
    let suspicion = backend.health(|health| health.failed(strike, suspect.rule, now));
    if suspicion == Suspicion::TooFew || !suspect.may_eject(now) {
        return;
    }
    let reason = format!("{} requests in a row failed; the last: {cause}", suspect.rule.failures);
    if suspicion == Suspicion::Certain {
        suspect.eject(reason);
    } else if backend.peer.asking.begin(now) {
        tokio::task::spawn_local(confirm(suspect, reason));
    }
}

async fn confirm(suspect: Suspect, reason: String) {
    let Suspect { backend, target, config, rule, .. } = &suspect;
    let answer_time = config.timeouts.first_byte.0.min(MAX_ANSWER_TIME);
    if probe::sign_of_life(target, config.timeouts.connect.0, answer_time).await.is_ok() {
        let (pool, name) = (&backend.peer.pool, &backend.name);
        debug!(pool, backend = name, reason, "backend answers, and stays");
        backend.answered();
        return backend.peer.asking.end(RESPITE);
    }
    // It may have answered a client meanwhile.
    if backend.health(|health| health.suspicion(*rule)) != Suspicion::TooFew {
        suspect.eject(reason);
    }
    backend.peer.asking.end(Duration::ZERO);
}
