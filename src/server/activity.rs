//! Decides when a client's connection is parked, retired, dismissed or closed.
//!
//! It has no socket, timer or clock. Events only set flags, so a request costs it no look at the
//! time; `tick` dates them. So a time-out is never early, and is late by at most two ticks.

use std::time::Duration;

use crate::clock::Time;
use crate::config::Timeouts;

/// A connection that has only just woken usually makes one request, and is parked soon after.
const FIRST_TICK: Duration = Duration::from_millis(10);
/// The tick while requests keep coming, and so the silence after which such a connection is parked.
const BUSY_TICK: Duration = Duration::from_millis(100);
/// While nothing changes, the tick doubles up to this, or to an eighth of the shortest time-out.
const SLOWEST_TICK: Duration = Duration::from_secs(2);

/// At shutdown, a request may already be on its way on a connection that looks idle.
const GRACE: Duration = Duration::from_millis(300);
/// Shutdown waits for clients that are moving, but only this long for one that is not.
const STALL_AT_SHUTDOWN: Duration = Duration::from_secs(3);
/// After its dismissal, how long a multiplexed connection with no request may stay silent.
const FAREWELL: Duration = Duration::from_secs(1);

/// A connection's age limit is longer than the setting by up to this part of it, so that
/// connections which were opened together are not replaced together.
const AGE_JITTER: f64 = 0.2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// Only the socket waits, for a handshake or for the next request.
    Parked,
    /// One request at a time.
    Sequential,
    /// Many requests at once, on streams.
    Multiplexed,
    Tunnel,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Nothing is due before this time.
    Wait(Time),
    /// Free the buffers, since no request is open.
    Park,
    /// Tell the client to send no more requests, and finish those that are open.
    Dismiss,
    /// Tell the client of a multiplexed connection to move to a new one, in its own time.
    Retire,
    Close,
    /// The client has been holding a transfer up for too long.
    Reset,
}

#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Unlimited,
    Until(Time),
    /// The client has been told that the connection takes no more requests. No time-out is
    /// shorter for that.
    Retired,
}

/// Report events as they happen. Call `tick` after `enter` or `stop`, and then whenever its last
/// `Wait` has run out, or sooner.
pub struct Activity {
    timeouts: Timeouts,
    phase: Phase,
    news: News,
    /// Request and response bodies that are under way, and requests that await their response.
    open: u32,
    /// Those of them that are waiting for the client.
    awaiting_client: u32,
    is_blocked: bool,
    is_tunnel_blocked: bool,
    has_had_a_request: bool,
    lifetime: Lifetime,
    head_due: Option<Time>,
    stopping_since: Option<Time>,
    dismissed_at: Option<Time>,
    period: Duration,
    /// The last ticks that found a request, a byte in either direction, and the output not stuck.
    active_at: Time,
    moved_at: Time,
    unstuck_at: Time,
}

/// What has happened since the last tick.
#[derive(Clone, Copy, Default)]
struct News {
    requests: u32,
    something_ended: bool,
    moved: bool,
    /// The client took part of a response, or sent part of a body.
    progressed: bool,
}

impl Activity {
    /// The first head is due from the connection's start, so that time covers the handshakes too.
    pub fn new(timeouts: Timeouts, now: Time) -> Self {
        Self {
            timeouts,
            phase: Phase::Parked,
            news: News::default(),
            open: 0,
            awaiting_client: 0,
            is_blocked: false,
            is_tunnel_blocked: false,
            has_had_a_request: false,
            lifetime: Lifetime::Unlimited,
            head_due: Some(now + timeouts.request_head.0),
            stopping_since: None,
            dismissed_at: None,
            period: FIRST_TICK,
            active_at: now,
            moved_at: now,
            unstuck_at: now,
        }
    }

    /// `chance` is a random number from 0 to 1.
    pub fn limit_age(&mut self, age: Duration, chance: f64, now: Time) {
        self.lifetime = Lifetime::Until(now + age.mul_f64(1.0 + AGE_JITTER * chance));
    }

    #[inline]
    pub fn has_age_limit(&self) -> bool {
        self.lifetime != Lifetime::Unlimited
    }

    /// Whether the response that is about to go on a sequential connection must say that it is the
    /// last. Only a response can end such a connection safely: on one that looks idle, a request may
    /// be on its way.
    pub fn retire_with_response(&mut self, now: Time) -> bool {
        if matches!(self.lifetime, Lifetime::Until(end) if now >= end) {
            self.lifetime = Lifetime::Retired;
        }
        self.is_retired()
    }

    #[inline]
    pub fn is_retired(&self) -> bool {
        self.lifetime == Lifetime::Retired
    }

    /// Gives the time of the phase's first tick.
    pub fn enter(&mut self, phase: Phase, now: Time) -> Time {
        self.phase = phase;
        self.period = FIRST_TICK;
        // A new connection's first request is about to come, and a timer is cheap only to put off.
        if phase != Phase::Parked || !self.has_had_a_request {
            return now + FIRST_TICK;
        }
        // A response may have ended just now, with no tick since.
        if std::mem::take(&mut self.news).something_ended {
            self.active_at = now;
        }
        self.parked_until()
    }

    pub fn is_serving(&self) -> bool {
        self.open > 0
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// Part of a head has come.
    pub fn head_began(&mut self, now: Time) {
        self.head_due.get_or_insert(now + self.timeouts.request_head.0);
    }

    #[inline]
    pub fn read(&mut self) {
        self.news.moved = true;
    }

    #[inline]
    pub fn wrote(&mut self) {
        self.news.moved = true;
        self.news.progressed = true;
        self.is_blocked = false;
    }

    /// A write has to wait for the client.
    pub fn blocked(&mut self) {
        self.is_blocked = true;
    }

    #[inline]
    pub fn flushed(&mut self) {
        self.is_blocked = false;
    }

    /// Whether a write has to wait for a tunnel's backend.
    pub fn tunnel_blocked(&mut self, is_blocked: bool) {
        self.is_tunnel_blocked = is_blocked;
    }

    #[inline]
    pub fn request_began(&mut self) {
        self.open += 1;
        self.news.requests = self.news.requests.saturating_add(1);
        self.has_had_a_request = true;
        self.head_due = None;
    }

    /// A body counts by itself when it can outlast its request, as an upload can.
    pub fn body_began(&mut self) {
        self.open += 1;
    }

    pub fn uploaded(&mut self) {
        self.news.progressed = true;
    }

    /// A request or a body has ended.
    #[inline]
    pub fn ended(&mut self) {
        self.open -= 1;
        self.news.something_ended = true;
    }

    /// A request or a body has begun or ceased to wait for the client.
    pub fn awaits_client(&mut self, awaits: bool) {
        self.awaiting_client =
            if awaits { self.awaiting_client + 1 } else { self.awaiting_client - 1 };
    }

    /// The process is shutting down.
    pub fn stop(&mut self, since: Time) {
        self.stopping_since = Some(since);
    }

    pub fn tick(&mut self, now: Time) -> Action {
        let news = std::mem::take(&mut self.news);
        let is_quiet = self.open == 0 && news.requests == 0 && !news.something_ended;
        if !is_quiet {
            self.active_at = now;
        }
        if news.moved {
            self.moved_at = now;
        }
        if news.progressed || !self.is_blocked {
            self.unstuck_at = now;
        }
        let action = match self.phase {
            Phase::Parked if now >= self.parked_until() => Some(Action::Close),
            Phase::Parked => Some(Action::Wait(self.parked_until())),
            _ if self.is_stalled(now) => Some(Action::Reset),
            Phase::Sequential => self.sequential(is_quiet, now),
            Phase::Multiplexed if self.retires_at().is_some_and(|end| now >= end) => {
                self.lifetime = Lifetime::Retired;
                Some(Action::Retire)
            }
            Phase::Multiplexed => self.multiplexed(now),
            Phase::Tunnel => self.tunnel(now),
        };
        if action == Some(Action::Dismiss) {
            self.dismissed_at = Some(now);
        }
        action.unwrap_or_else(|| {
            let next_tick = now + self.next_period(news);
            Action::Wait(next_tick.min(self.retires_at().unwrap_or(Time::NEVER)))
        })
    }

    /// When a tick will retire the connection. However short its life, it gets to carry a request.
    fn retires_at(&self) -> Option<Time> {
        match (self.phase, self.lifetime) {
            (Phase::Multiplexed, Lifetime::Until(end)) if self.has_had_a_request => Some(end),
            _ => None,
        }
    }

    fn parked_until(&self) -> Time {
        let due = self.head_due.unwrap_or(self.active_at + self.timeouts.idle.0);
        self.stopping_since.map_or(due, |since| due.min(since + GRACE))
    }

    fn is_stalled(&self, now: Time) -> bool {
        let holds_up_shutdown = self.stopping_since.is_some()
            && (self.is_blocked || self.awaiting_client > 0)
            && now.since(self.moved_at) >= STALL_AT_SHUTDOWN;
        holds_up_shutdown || now.since(self.unstuck_at) >= self.timeouts.stall.0
    }

    fn sequential(&self, is_quiet: bool, now: Time) -> Option<Action> {
        if self.stopping_since.is_some() && self.open > 0 && self.dismissed_at.is_none() {
            Some(Action::Dismiss)
        } else if !is_quiet || self.is_blocked {
            None
        } else if now >= self.parked_until() {
            // A client that never stops sending would never be found overdue while parked.
            Some(Action::Close)
        } else {
            Some(Action::Park)
        }
    }

    fn multiplexed(&self, now: Time) -> Option<Action> {
        let Timeouts { request_head, idle, stall, .. } = self.timeouts;
        let patience = if self.has_had_a_request { idle.0 } else { request_head.0 };
        let idle_for = if self.is_blocked { Duration::ZERO } else { now.since(self.active_at) };
        let Some(dismissed_at) = self.dismissed_at else {
            let is_stopping = self
                .stopping_since
                .is_some_and(|since| self.has_had_a_request || now >= since + GRACE);
            return (is_stopping || idle_for >= patience).then_some(Action::Dismiss);
        };
        // A client that is still reading sends window updates. One that chatters without ever
        // asking for anything is not waited on for ever.
        let waited = idle_for.min(now.since(dismissed_at));
        let is_done = waited.min(now.since(self.moved_at)) >= FAREWELL.min(patience);
        (is_done || waited >= stall.0).then_some(Action::Close)
    }

    fn tunnel(&self, now: Time) -> Option<Action> {
        let Timeouts { stall, tunnel, .. } = self.timeouts;
        let patience = if self.is_tunnel_blocked { stall.0 } else { tunnel.0 };
        (now.since(self.moved_at) >= patience).then_some(Action::Close)
    }

    fn next_period(&mut self, news: News) -> Duration {
        let Timeouts { request_head, idle, stall, tunnel, .. } = self.timeouts;
        let eighths = [request_head, idle, stall, tunnel].map(|span| span.0 / 8);
        let slowest = if self.stopping_since.is_some() { BUSY_TICK } else { SLOWEST_TICK };
        let period = match news.requests {
            0 if !news.something_ended => self.period * 2,
            0 | 1 => self.period.min(BUSY_TICK),
            _ => BUSY_TICK,
        };
        self.period = eighths.into_iter().fold(period.min(slowest), Duration::min).max(FIRST_TICK);
        self.period
    }
}

#[cfg(test)]
mod tests;
