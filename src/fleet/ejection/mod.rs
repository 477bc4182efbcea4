//! Takes a backend out of its pool for what real requests show.
//!
//! There are three grounds, with a file each: requests that fail, requests that get no answer, and
//! bodies that break off. A client or the origin can make a healthy backend seem guilty of any of
//! them, so each ground has a second sign that only a useless backend shows.

mod cut_bodies;
mod failures;
mod silence;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::warn;

pub use cut_bodies::{Bodies, body_was_cut};
pub use failures::blame;
pub use silence::suspect_if_silent;

use super::pool::{Backend, Live};
use crate::balance::Ejection;
use crate::clock::Time;
use crate::config;
use crate::upstream::Target;

/// The longest that a suspect has to answer limpet's own request, which needs no origin.
const MAX_ANSWER_TIME: Duration = Duration::from_secs(2);

/// A backend that has answered is not asked again for this long, so that a client cannot multiply
/// its requests through limpet's own.
const RESPITE: Duration = Duration::from_secs(5);

/// Lets one task at a time, over all workers, ask a backend for a sign of life. It holds the time
/// from which the next may.
#[derive(Default)]
pub struct Asking(AtomicU64);

impl Asking {
    /// A caller who gets true must call `end`.
    fn begin(&self, now: Time) -> bool {
        let take = |from| (from <= now.0).then_some(Time::NEVER.0);
        self.0.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    fn end(&self, pause: Duration) {
        self.0.store((Time::now() + pause).0, Relaxed);
    }
}

/// A backend under suspicion, with all that it takes to eject it after the request has gone.
struct Suspect {
    live: Arc<Live>,
    backend: Arc<Backend>,
    /// Where it was when the suspicion arose.
    target: Arc<Target>,
    config: Arc<config::Pool>,
    rule: Ejection,
    max_percent: u32,
}

impl Suspect {
    /// `None` if its pool is gone or ejects nobody.
    fn new(backend: &Arc<Backend>) -> Option<Self> {
        let live = backend.peer.live.upgrade()?;
        let config = live.config.load_full();
        let settings = config.ejection.as_ref()?;
        let rule = Ejection {
            failures: *settings.failures,
            duration: settings.duration.0,
            max_duration: settings.max_duration.0,
        };
        let max_percent = *settings.max_percent;
        let target = backend.peer.target.load_full();
        Some(Self { live, backend: backend.clone(), target, config, rule, max_percent })
    }

    /// Whether the pool can spare it.
    fn may_eject(&self, now: Time) -> bool {
        let snapshot = self.live.snapshot.load();
        // A drained backend has no keys to lose, but its purges wait for it until it is out.
        let is_drained = || snapshot.seat(&self.backend.name).is_some_and(|seat| seat.weight == 0);
        !self.backend.is_out(now) && (snapshot.may_eject(self.max_percent, now) || is_drained())
    }

    /// A reload may have given it a new address, or turned ejection off, since the suspicion arose.
    fn is_outdated(&self) -> bool {
        !Arc::ptr_eq(&self.target, &self.backend.peer.target.load())
            || self.live.config.load().ejection.is_none()
    }

    /// The other backends of its pool that are taking requests.
    fn others(&self, now: Time) -> Vec<Arc<Backend>> {
        let snapshot = self.live.snapshot.load();
        let active = snapshot.seats.iter().filter(|seat| seat.weight > 0).map(|seat| &seat.backend);
        let others = active.filter(|other| !Arc::ptr_eq(other, &self.backend));
        others.filter(|other| !other.is_out(now)).cloned().collect()
    }

    /// Gives the end of the ejection, or `None` if something that happened meanwhile forbids it.
    fn eject(&self, reason: String) -> Option<Time> {
        let Self { live, backend, rule, .. } = self;
        let _one_at_a_time = live.ejecting.lock();
        let now = Time::now();
        if self.is_outdated() || !self.may_eject(now) {
            return None;
        }
        let span = backend.health(|health| health.eject(reason.clone(), *rule, now));
        let duration = humantime::format_duration(span);
        warn!(pool = backend.peer.pool, backend = backend.name, reason, %duration, "backend is ejected");
        Some(now + span)
    }
}
