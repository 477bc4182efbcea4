//! The HTTP/1.1 connections to one target that no request is using.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use super::codec::Reuse;
use super::link::{Connection, Link};
use crate::clock::Time;

/// More than this many are closed.
const MAX_IDLE: usize = 1024;

/// A connection is not used in the last second of a `Keep-Alive` time-out, or in its second half if
/// that is shorter, since the request might cross the backend's close on the way.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);

/// The newest is reused first, so that spare ones grow old and are closed.
#[derive(Default)]
pub struct IdleConnections(RefCell<Vec<Idle>>);

struct Idle {
    connection: Box<Connection>,
    usable_until: Time,
    /// The first sweep that found it here. Going by that saves each request a look at the clock.
    seen_since: Option<Time>,
}

/// Permission to put a connection back once its response has ended.
pub struct Return {
    idle: Rc<IdleConnections>,
    usable_until: Time,
}

impl IdleConnections {
    /// Closes any on the way that the backend has closed, or has sent something unasked on.
    #[inline]
    pub fn take(&self, now: Time) -> Option<Box<Connection>> {
        let mut idle = self.0.borrow_mut();
        std::iter::from_fn(|| idle.pop())
            .find_map(|mut idle| idle.is_usable(now).then_some(idle.connection))
    }

    /// Closes what is dead or has been unused for `limit`.
    pub fn sweep(&self, now: Time, limit: Duration) {
        self.0.borrow_mut().retain_mut(|idle| {
            now.since(*idle.seen_since.get_or_insert(now)) < limit && idle.is_usable(now)
        });
    }
}

impl Idle {
    #[inline]
    fn is_usable(&mut self, now: Time) -> bool {
        now < self.usable_until && self.connection.stream.is_silent()
    }
}

impl Return {
    /// Call it when the head comes. A backend's time-out may run from then on, since it can have
    /// sent the whole body long before a slow client lets limpet read it.
    #[inline]
    pub fn new(idle: &Rc<IdleConnections>, reuse: Reuse) -> Option<Self> {
        let usable_until = match reuse {
            Reuse::Never => return None,
            Reuse::Allowed => Time::NEVER,
            Reuse::Within(timeout) => Time::now() + (timeout - KEEP_ALIVE_MARGIN.min(timeout / 2)),
        };
        Some(Self { idle: idle.clone(), usable_until })
    }

    #[inline]
    pub fn put_back(self, link: Link) {
        let mut idle = self.idle.0.borrow_mut();
        if let Some(connection) = link.into_reusable().filter(|_| idle.len() < MAX_IDLE) {
            idle.push(Idle { connection, usable_until: self.usable_until, seen_since: None });
        }
    }
}
