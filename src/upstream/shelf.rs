//! One worker's open connections to one target.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Target;
use super::http1::Http1;
use super::http2::Http2;
use crate::clock::Time;
use crate::net::Ticket;

/// Unused HTTP/1.1 connections that are kept; more are closed.
const MAX_IDLE: usize = 1024;

pub struct Shelf {
    /// Also keeps the target's address in memory from being reused while it is this shelf's key.
    target: Weak<Target>,
    idle_limit: Duration,
    /// Each with the time of the first sweep that found it unused. The newest is reused first.
    http1: RefCell<Vec<(Box<Http1>, Option<Time>)>>,
    http2: RefCell<Vec<Rc<Http2>>>,
    /// Lets a burst of requests share one new HTTP/2 connection.
    pub dialling: tokio::sync::Mutex<()>,
}

impl Shelf {
    pub fn new(target: &Arc<Target>) -> Rc<Self> {
        Rc::new(Self {
            target: Arc::downgrade(target),
            idle_limit: target.transport.idle,
            http1: RefCell::default(),
            http2: RefCell::default(),
            dialling: tokio::sync::Mutex::default(),
        })
    }

    #[inline]
    pub fn take_http1(&self) -> Option<Box<Http1>> {
        let mut idle = self.http1.borrow_mut();
        std::iter::from_fn(|| idle.pop())
            .find_map(|(mut connection, _)| connection.is_reusable().then_some(connection))
    }

    pub fn find_http2(&self) -> Option<Rc<Http2>> {
        self.http2.borrow().iter().find(|connection| connection.has_room()).cloned()
    }

    pub fn add_http2(&self, connection: Rc<Http2>) {
        self.http2.borrow_mut().push(connection);
    }

    /// Open streams keep it alive; no new request will use it.
    pub fn retire_http2(&self, connection: &Rc<Http2>) {
        self.http2.borrow_mut().retain(|other| !Rc::ptr_eq(other, connection));
    }

    /// Closes what is dead or has been unused too long. Says whether the target is still wanted.
    pub fn sweep(&self, now: Time) -> bool {
        self.http1.borrow_mut().retain_mut(|(connection, since)| {
            now.since(*since.get_or_insert(now)) < self.idle_limit && connection.is_reusable()
        });
        self.http2.borrow_mut().retain(|connection| {
            if connection.streams.count() > 0 {
                connection.last_used.set(now);
            }
            !connection.sender.is_closed()
                && now.since(connection.last_used.get()) < self.idle_limit
        });
        self.target.strong_count() > 0
    }
}

/// An HTTP/1.1 connection in use. It goes back on its shelf if hyper finds it fit for more.
pub struct Loan {
    /// `None` only while it is being dropped.
    connection: Option<Box<Http1>>,
    shelf: Rc<Shelf>,
    _busy: Ticket,
}

impl Loan {
    pub fn new(connection: Box<Http1>, shelf: Rc<Shelf>, busy: Ticket) -> Self {
        Self { connection: Some(connection), shelf, _busy: busy }
    }
}

impl Deref for Loan {
    type Target = Http1;

    fn deref(&self) -> &Http1 {
        self.connection.as_ref().expect("a loan has its connection until it is dropped")
    }
}

impl DerefMut for Loan {
    fn deref_mut(&mut self) -> &mut Http1 {
        self.connection.as_mut().expect("a loan has its connection until it is dropped")
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take_if(|connection| connection.is_reusable()) {
            let mut idle = self.shelf.http1.borrow_mut();
            if idle.len() < MAX_IDLE {
                idle.push((connection, None));
            }
        }
    }
}
