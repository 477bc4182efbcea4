//! `overflow: sparing`, the rule that keeps an ordinary key on its cache when that is full.
//!
//! A backend reaches its cap for two reasons. One is a hot key, which is cheap to copy. The other is
//! a chance clump of misses, which drains in about the time of one miss. Neither is a reason to send
//! an ordinary key to a cache that is sure to miss. So:
//!
//! 1. A key takes its home if that is *lightly loaded*: below the floor, or below its fair share.
//! 2. A hot key is *spread*. It takes the first lightly loaded candidate within its *reach*, which
//!    grows with its [heat](heat), or else the least loaded of them that is below the cap.
//! 3. Any other key takes its home if that is below the cap.
//! 4. Otherwise the request [waits](lines) for room, for as long as its [patience](pace) lasts. It
//!    holds no lease meanwhile. A key that is hot, or nearly so, does not wait.
//! 5. Then it walks its candidates, as under `overflow: immediate`.
//!
//! Spreading follows Nasir et al., "When Two Choices Are not Enough" (arXiv 1510.05714).

mod heat;
mod lines;
mod pace;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

pub use heat::Heat;
pub(super) use heat::KeyCounts;
pub use lines::{Lines, WaitEnd, Waiter};
pub(super) use pace::BackendPace;
pub use pace::Paces;

use super::bound::Bound;
use super::{Backend, Lease, Overflow, Reason, Refusal, Seat, Snapshot};
use crate::clock::Time;
use pace::Pace;

/// All that a pick needs beside the request. It follows either rule, as the snapshot says.
pub struct Picker<'a, T> {
    pub snapshot: &'a Snapshot<T>,
    pub paces: &'a Paces,
    /// Breaks ties between requests without a key.
    pub rotation: &'a AtomicUsize,
    pub now: Time,
}

pub struct Pick<T> {
    pub lease: Lease<T>,
    pub reason: Reason,
    /// It left its home for being hot, whether or not that was at its cap.
    pub is_spread: bool,
}

/// What would become of a request for a key now.
pub struct Forecast<T> {
    /// Who would serve it, after any wait in which no room came, and why.
    pub serving: Option<(Arc<Backend<T>>, Reason)>,
    pub is_spread: bool,
    /// The candidates that it may be spread over, which is 1 unless it is hot.
    pub reach: usize,
    /// The longest that it would wait for room.
    pub wait: Duration,
}

/// The result of steps 1 to 3.
enum Look<'a, T, R> {
    Taken {
        taken: R,
        reason: Reason,
        is_spread: bool,
    },
    /// There is no room within the key's reach. This is its home, or what stands in for that.
    Full(&'a Seat<T>),
    Nobody,
}

impl<'a, T> Picker<'a, T> {
    /// Leases a backend that is not in `tried`, without waiting.
    #[inline]
    pub fn pick(
        &self,
        key: Option<&[u8]>,
        heat: Heat,
        tried: &[Arc<Backend<T>>],
    ) -> Result<Pick<T>, Refusal> {
        if let Some(key) = key
            && self.snapshot.rules.spares()
            && let Ok(pick) = self.lease_within_reach(key, heat, tried)
        {
            return Ok(pick);
        }
        self.walk(key, tried)
    }

    /// It goes by the worker that has seen most of the key, and counts nothing.
    pub fn forecast(&self, key: &[u8]) -> Forecast<T> {
        let Self { snapshot, now, .. } = *self;
        let immediate = |reach, wait| Forecast {
            serving: snapshot.preview(key, now),
            is_spread: false,
            reach,
            wait,
        };
        let Overflow::Sparing { max_wait } = snapshot.rules.overflow else {
            return immediate(1, Duration::ZERO);
        };
        let (heat, pace) = (snapshot.highest_heat(key), self.paces.best_informed());
        let peek = |bound: &mut Bound<T>, seat: &Seat<T>| {
            bound.has_room(seat, seat.backend.in_flight()).then(|| seat.backend.clone())
        };
        let reach = self.reach(key, heat, pace);
        match self.look(key, heat, &[], || pace, peek) {
            Look::Taken { taken, reason, is_spread } => {
                Forecast { serving: Some((taken, reason)), is_spread, reach, wait: Duration::ZERO }
            }
            Look::Full(home) => immediate(reach, self.patience(home, heat, pace, max_wait)),
            Look::Nobody => immediate(reach, Duration::ZERO),
        }
    }

    #[inline]
    fn walk(&self, key: Option<&[u8]>, tried: &[Arc<Backend<T>>]) -> Result<Pick<T>, Refusal> {
        let (lease, reason) = self.snapshot.pick(key, tried, self.rotation, self.now)?;
        Ok(Pick { lease, reason, is_spread: false })
    }

    /// The error is the home that is full, or `None` if nobody is usable.
    #[inline]
    fn lease_within_reach(
        &self,
        key: &[u8],
        heat: Heat,
        tried: &[Arc<Backend<T>>],
    ) -> Result<Pick<T>, Option<&'a Seat<T>>> {
        match self.look(key, heat, tried, || self.paces.own(), Bound::lease) {
            Look::Taken { taken: lease, reason, is_spread } if tried.is_empty() => {
                Ok(Pick { lease, reason, is_spread })
            }
            Look::Taken { taken: lease, .. } => {
                Ok(Pick { lease, reason: Reason::Retry, is_spread: false })
            }
            Look::Full(home) => Err(Some(home)),
            Look::Nobody => Err(None),
        }
    }

    #[inline]
    fn look<R>(
        &self,
        key: &[u8],
        heat: Heat,
        tried: &[Arc<Backend<T>>],
        pace: impl Fn() -> Pace,
        take: impl Fn(&mut Bound<'a, T>, &Seat<T>) -> Option<R>,
    ) -> Look<'a, T, R> {
        let snapshot = self.snapshot;
        let mut bound = snapshot.bound(self.now);
        // Nearly every request is settled by its first candidate alone.
        if let Some((home, reason)) = snapshot.first_choice(key, &mut bound, self.now)
            && tried.is_empty()
            && snapshot.rules.replicas == 1
            && bound.is_usable(home)
            && (!heat.is_hot() || bound.is_lightly_loaded(home))
        {
            return match take(&mut bound, home) {
                Some(taken) => Look::Taken { taken, reason, is_spread: false },
                None if heat.is_hot() => self.look_further(key, heat, tried, &pace, &take),
                None => Look::Full(home),
            };
        }
        self.look_further(key, heat, tried, &pace, &take)
    }

    #[inline(never)]
    fn look_further<R>(
        &self,
        key: &[u8],
        heat: Heat,
        tried: &[Arc<Backend<T>>],
        pace: impl Fn() -> Pace,
        take: impl Fn(&mut Bound<'a, T>, &Seat<T>) -> Option<R>,
    ) -> Look<'a, T, R> {
        let snapshot = self.snapshot;
        let mut bound = snapshot.bound(self.now);
        let (order, mut reason) = snapshot.order(key, &mut bound, self.now);
        let mut candidates = order.filter(|seat| !seat.is_among(tried));
        let home = loop {
            match candidates.next() {
                None => return Look::Nobody,
                Some(seat) if bound.is_usable(seat) => break seat,
                Some(_) => reason = reason.or(Reason::Failover),
            }
        };
        let replicas = snapshot.rules.replicas as usize;
        let heat = heat.unless(|| pace().finds_slow(&home.backend));

        // The lightest so far that has room, and its rank.
        let mut best = Some((home, 0)).filter(|_| bound.has_room(home, home.backend.in_flight()));
        let (mut rank, mut weight_before) = (1, home.weight);
        let is_enough = |bound: &mut Bound<T>, best: Option<(&Seat<T>, usize)>| {
            best.is_some_and(|(seat, _)| bound.is_lightly_loaded(seat))
        };
        let mut is_settled = is_enough(&mut bound, best);
        while rank < replicas || (!is_settled && heat.reaches_past(weight_before, snapshot)) {
            let Some(seat) = candidates.find(|seat| bound.is_usable(seat)) else { break };
            let is_lighter =
                best.is_none_or(|(best, _)| seat.load_per_weight() < best.load_per_weight());
            if is_lighter && bound.has_room(seat, seat.backend.in_flight()) {
                best = Some((seat, rank));
                is_settled = is_enough(&mut bound, best);
            }
            rank += 1;
            weight_before += seat.weight;
        }
        let Some((taken, rank)) =
            best.and_then(|(seat, rank)| Some((take(&mut bound, seat)?, rank)))
        else {
            return Look::Full(home);
        };
        let reason = match rank {
            0 => reason,
            _ if rank < replicas => Reason::Replica,
            _ => reason.or(Reason::Overflow),
        };
        Look::Taken { taken, reason, is_spread: rank >= replicas }
    }

    fn reach(&self, key: &[u8], heat: Heat, pace: Pace) -> usize {
        let mut bound = self.snapshot.bound(self.now);
        let (order, _) = self.snapshot.order(key, &mut bound, self.now);
        let mut usable = order.filter(|seat| bound.is_usable(seat));
        let Some(home) = usable.next() else { return 1 };
        let heat = heat.unless(|| pace.finds_slow(&home.backend));
        let mut weight_before = home.weight;
        let is_within = |seat: &&Seat<T>| {
            let reaches = heat.reaches_past(weight_before, self.snapshot);
            weight_before += seat.weight;
            reaches
        };
        1 + usable.take_while(is_within).count()
    }

    /// How long a request may wait for this backend, which is full.
    fn patience(&self, home: &Seat<T>, heat: Heat, pace: Pace, max_wait: Duration) -> Duration {
        let is_pointless = heat.is_worth_a_copy()
            || self.is_no_use_waiting(home)
            || pace.finds_slow(&home.backend);
        if is_pointless { Duration::ZERO } else { pace.patience().min(max_wait) }
    }

    /// When every backend is at `max-in-flight`, it is `timeouts.queue` that says how long to wait.
    fn is_no_use_waiting(&self, home: &Seat<T>) -> bool {
        home.backend.is_waited_for_in_vain(self.now)
            || (!home.is_below_max(home.backend.in_flight())
                && !self.snapshot.has_room_outside(&[], self.now))
    }
}
