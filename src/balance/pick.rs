//! Walks a key's candidates to the first that can take it.

use std::iter::{from_fn, once, once_with};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::bound::Bound;
use super::{Backend, Lease, Seat, Snapshot};
use crate::clock::Time;

/// The most requests of one pool that may queue when it is [`Refusal::Full`]. More are refused at once.
pub const MAX_QUEUED: usize = 10_000;

/// Why a request went where it did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Home,
    Overflow,
    Failover,
    Retry,
    WarmUp,
    Replica,
    NoKey,
}

impl Reason {
    pub const ALL: [Self; 7] = [
        Self::Home,
        Self::Overflow,
        Self::Failover,
        Self::Retry,
        Self::WarmUp,
        Self::Replica,
        Self::NoKey,
    ];

    /// The first thing that kept a key from its home is the reason that it keeps.
    #[inline]
    pub(super) fn or(self, obstacle: Self) -> Self {
        if self == Self::Home { obstacle } else { self }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Home => "home",
            Self::Overflow => "overflow",
            Self::Failover => "failover",
            Self::Retry => "retry",
            Self::WarmUp => "warm_up",
            Self::Replica => "replica",
            Self::NoKey => "no_key",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Every backend is down, drained or already tried.
    Nobody,
    /// Every usable backend is at its `max-in-flight`.
    Full,
}

impl<T> Snapshot<T> {
    /// Leases a backend that is not in `tried`, by the rule `immediate`. `rotation` breaks ties between requests with no key.
    /// Waits for no lock, and allocates nothing.
    pub fn pick(
        &self,
        key: Option<&[u8]>,
        tried: &[Arc<Backend<T>>],
        rotation: &AtomicUsize,
        now: Time,
    ) -> Result<(Lease<T>, Reason), Refusal> {
        let is_new = |seat: &Seat<T>| !seat.is_among(tried);
        let (lease, reason) = match key {
            Some(key) => self.choose(key, now, is_new, Bound::lease),
            None => (None, Reason::NoKey),
        };
        let lease = match lease {
            Some(lease) => lease,
            None => self.least_loaded(is_new, rotation, now)?,
        };
        Ok((lease, if tried.is_empty() { reason } else { Reason::Retry }))
    }

    /// Whether a backend that is not out, and not in `tried`, is below its `max-in-flight`.
    pub fn has_room_outside(&self, tried: &[Arc<Backend<T>>], now: Time) -> bool {
        self.seats.iter().any(|seat| {
            let backend = &seat.backend;
            seat.weight > 0
                && !backend.is_out(now)
                && seat.is_below_max(backend.in_flight())
                && !seat.is_among(tried)
        })
    }

    /// Who would serve the key now, and why, without taking a lease.
    pub fn preview(&self, key: &[u8], now: Time) -> Option<(Arc<Backend<T>>, Reason)> {
        let look = |bound: &mut Bound<T>, seat: &Seat<T>| {
            bound.has_room(seat, seat.backend.in_flight()).then(|| seat.backend.clone())
        };
        let (backend, reason) = self.choose(key, now, |_| true, look);
        Some((backend?, reason))
    }

    /// The reason is whatever kept the key from its first choice.
    #[inline]
    fn choose<'a, R>(
        &'a self,
        key: &[u8],
        now: Time,
        is_new: impl Fn(&Seat<T>) -> bool,
        take: impl Fn(&mut Bound<'a, T>, &Seat<T>) -> Option<R>,
    ) -> (Option<R>, Reason) {
        let mut bound = self.bound(now);
        let (taken, reason) = match self.route(key, &mut bound, now) {
            Some(route) => {
                let order = || once(route.seat).chain(once_with(|| route.others(key)).flatten());
                self.first_with_room(order, route.reason, &mut bound, &is_new, &take)
            }
            None => {
                let order = || self.candidates(key);
                self.first_with_room(order, Reason::Home, &mut bound, &is_new, &take)
            }
        };
        if taken.is_some() {
            return (taken, reason);
        }

        // The room is on a backend that is still warming up, or other workers took it during the walk.
        let mut bound = self.bound(now);
        let taken = (self.candidates(key))
            .filter(|seat| is_new(seat))
            .find_map(|seat| if bound.is_usable(seat) { take(&mut bound, seat) } else { None });
        (taken, reason.or(Reason::Overflow))
    }

    /// Where the key's order begins, whether or not that backend is usable, and why there.
    #[inline]
    pub(super) fn first_choice(
        &self,
        key: &[u8],
        bound: &mut Bound<T>,
        now: Time,
    ) -> Option<(&Seat<T>, Reason)> {
        match self.route(key, bound, now) {
            Some(route) => Some((route.seat, route.reason)),
            None => Some((&self.seats[self.placement.home(key)?], Reason::Home)),
        }
    }

    /// The whole order, and why it begins where it does.
    pub(super) fn order<'a, 'k>(
        &'a self,
        key: &'k [u8],
        bound: &mut Bound<T>,
        now: Time,
    ) -> (impl Iterator<Item = &'a Seat<T>> + use<'a, 'k, T>, Reason) {
        let route = self.route(key, bound, now);
        let reason = route.as_ref().map_or(Reason::Home, |route| route.reason);
        let mut plain = route.is_none().then(|| self.candidates(key));
        let mut warming = route
            .map(|route| once(route.seat).chain(once_with(move || route.others(key)).flatten()));
        let next = move || match &mut plain {
            Some(plain) => plain.next(),
            None => warming.as_mut()?.next(),
        };
        (from_fn(next), reason)
    }

    #[inline]
    fn candidates(&self, key: &[u8]) -> impl Iterator<Item = &Seat<T>> + use<'_, T> {
        self.placement.candidates(key).map(|place| &self.seats[place])
    }

    /// `reason` says why the order begins where it does.
    #[inline]
    fn first_with_room<'a, R, Order: Iterator<Item = &'a Seat<T>>>(
        &'a self,
        order: impl Fn() -> Order,
        mut reason: Reason,
        bound: &mut Bound<'a, T>,
        is_new: impl Fn(&Seat<T>) -> bool,
        take: impl Fn(&mut Bound<'a, T>, &Seat<T>) -> Option<R>,
    ) -> (Option<R>, Reason) {
        if self.rules.replicas > 1
            && let Some(seat) = self.lighter_replica(order().filter(|seat| is_new(seat)), bound)
            && let Some(taken) = take(bound, seat)
        {
            return (Some(taken), Reason::Replica);
        }
        for seat in order().filter(|seat| is_new(seat)) {
            let obstacle = if !bound.is_usable(seat) {
                Reason::Failover
            } else if let Some(taken) = take(bound, seat) {
                return (Some(taken), reason);
            } else {
                Reason::Overflow
            };
            reason = reason.or(obstacle);
        }
        (None, reason)
    }

    /// The least loaded of the first `replicas` usable candidates, unless that is the first.
    fn lighter_replica<'a>(
        &'a self,
        candidates: impl Iterator<Item = &'a Seat<T>>,
        bound: &mut Bound<T>,
    ) -> Option<&'a Seat<T>> {
        let (rank, seat) = candidates
            .filter(|seat| bound.is_usable(seat))
            .take(self.rules.replicas as usize)
            .enumerate()
            .min_by_key(|(_, seat)| seat.load_per_weight().to_bits())?;
        (rank > 0).then_some(seat)
    }

    /// Serves requests without a key, and those for which nobody had room under the bound: the bound
    /// must never fail a request. A backend whose keys are withheld is better than none, and so
    /// is an ejected one.
    fn least_loaded(
        &self,
        is_new: impl Fn(&Seat<T>) -> bool,
        rotation: &AtomicUsize,
        now: Time,
    ) -> Result<Lease<T>, Refusal> {
        let mut bound = self.bound(now);
        let turn = rotation.fetch_add(1, Relaxed);
        let is_untried = |seat: &Seat<T>| seat.weight > 0 && is_new(seat);
        let usable = match self
            .lease_lightest(turn, now, |seat| is_untried(seat) && bound.is_usable(seat))
        {
            Ok(lease) => return Ok(lease),
            Err(refusal) => refusal,
        };
        let is_only_withheld = |backend: &Backend<T>| backend.is_withheld() && !backend.is_out(now);
        match self
            .lease_lightest(turn, now, |seat| is_untried(seat) && is_only_withheld(&seat.backend))
        {
            Err(Refusal::Nobody) if usable == Refusal::Nobody && self.rules.fail_open => self
                .lease_lightest(turn, now, |seat| is_untried(seat) && seat.backend.is_ejected(now)),
            Err(Refusal::Nobody) => Err(usable),
            withheld => withheld,
        }
    }

    /// Of equally loaded seats, the first from number `turn` on, counted round those that qualify.
    fn lease_lightest(
        &self,
        turn: usize,
        now: Time,
        mut qualifies: impl FnMut(&Seat<T>) -> bool,
    ) -> Result<Lease<T>, Refusal> {
        let count = self.seats.iter().filter(|seat| qualifies(seat)).count();
        let first = turn.checked_rem(count).ok_or(Refusal::Nobody)?;
        // It goes round again only if another worker has just filled the seat that it chose.
        loop {
            let ranked = self.seats.iter().filter(|seat| qualifies(seat)).enumerate();
            let (_, seat) = ranked
                .filter(|(_, seat)| seat.is_below_max(seat.backend.in_flight()))
                .min_by_key(|&(rank, seat)| (seat.load_per_weight().to_bits(), rank < first))
                .ok_or(Refusal::Full)?;
            if let Some(lease) = seat.backend.lease_if(now, |load| seat.is_below_max(load)) {
                return Ok(lease);
            }
        }
    }
}
