//! Notices a client connection that makes no progress.
//!
//! It compares counters on a slow tick, so a request reads no clock and sets no timer for it.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::worker::Worker;
use crate::clock::Time;
use crate::config::Timeouts;
use crate::net::Alarm;
use crate::proxy::Client;

/// The tick while requests keep coming, and so the time after which a connection is parked.
const BUSY_TICK: Duration = Duration::from_millis(100);
/// A connection that has only just woken usually makes one request, and is parked sooner.
const FIRST_TICK: Duration = Duration::from_millis(10);
const SLOWEST_TICK: Duration = Duration::from_secs(2);
/// Shutdown waits for clients that are moving, but only this long for one that is not.
const STALL_AT_SHUTDOWN: Duration = Duration::from_secs(3);

pub struct Watchdog<'a> {
    pub timeouts: Timeouts,
    client: &'a Client,
    worker: &'a Worker,
    alarm: &'a mut Alarm,
    period: Duration,
    next_tick: Time,
    knows_of_stop: bool,
    seen: Seen,
    active_at: Time,
    moved_at: Time,
    unblocked_at: Time,
}

#[derive(Clone, Copy)]
struct Seen {
    read: u64,
    written: u64,
    requests: u64,
    busy: bool,
}

/// What a tick found.
pub struct Reading {
    /// How long there has been no request.
    pub idle: Duration,
    /// How long no byte has moved either way.
    pub silent: Duration,
    /// Everything that was written has gone to the kernel.
    pub flushed: bool,
    /// The client has been holding things up for too long.
    pub stalled: bool,
}

impl<'a> Watchdog<'a> {
    pub fn new(client: &'a Client, worker: &'a Worker, alarm: &'a mut Alarm) -> Self {
        let (now, timeouts) = (Time::now(), worker.state().config.timeouts);
        let (seen, period, next_tick) = (Seen::of(client), FIRST_TICK, now + FIRST_TICK);
        Self {
            timeouts,
            client,
            worker,
            alarm,
            period,
            next_tick,
            knows_of_stop: false,
            seen,
            active_at: now,
            moved_at: now,
            unblocked_at: now,
        }
    }

    pub fn stopping_for(&self) -> Option<Duration> {
        self.worker.stopping_since.get().map(|since| Time::now().since(since))
    }

    /// Must be polled again after each reading, and always by the same task.
    #[inline]
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Reading> {
        let stopping = self.worker.stopping_since.get().is_some();
        if stopping == self.knows_of_stop {
            if self.alarm.is_ticking(self.next_tick) {
                return Poll::Pending;
            }
            ready!(self.alarm.poll(cx, self.next_tick));
        }
        self.knows_of_stop = stopping;
        Poll::Ready(self.tick())
    }

    fn tick(&mut self) -> Reading {
        let (now, seen, blocked) =
            (Time::now(), Seen::of(self.client), self.client.wire.blocked.get());
        let before = std::mem::replace(&mut self.seen, seen);
        if seen.busy || before.busy || seen.requests != before.requests {
            self.active_at = now;
        }
        if (seen.read, seen.written) != (before.read, before.written) {
            self.moved_at = now;
        }
        if !blocked || seen.written != before.written {
            self.unblocked_at = now;
        }
        let Timeouts { request_head, idle, stall, tunnel, .. } = self.timeouts;
        let shortest = [request_head, idle, stall, tunnel]
            .iter()
            .map(|span| span.0 / 8)
            .fold(SLOWEST_TICK, Duration::min);
        self.period = match seen.requests - before.requests {
            _ if self.knows_of_stop => (self.period * 2).min(BUSY_TICK),
            0 if seen.busy == before.busy => self.period * 2,
            0 | 1 if self.period < BUSY_TICK => self.period,
            _ => BUSY_TICK,
        };
        self.period = self.period.min(shortest).max(FIRST_TICK);
        self.next_tick = now + self.period;

        let silent = now.since(self.moved_at);
        let awaited = blocked || self.client.uploader.awaited.count() > 0;
        let stalled = now.since(self.unblocked_at) >= stall.0
            || (self.knows_of_stop && awaited && silent >= STALL_AT_SHUTDOWN);
        Reading { idle: now.since(self.active_at), silent, flushed: !blocked, stalled }
    }
}

impl Seen {
    fn of(client: &Client) -> Self {
        let Client { wire, requests, .. } = client;
        Self {
            read: wire.read.get(),
            written: wire.written.get(),
            requests: requests.get(),
            busy: client.is_busy(),
        }
    }
}
