//! The HTTP/2 connections to one target, and which of them a new stream goes on.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::connection::{Connection, MAX_STREAMS, Sender};
use crate::clock::Time;
use crate::upstream::failure::Failure;
use crate::upstream::target::Target;

/// How often a request moves on from a new connection that allows fewer streams than expected.
/// Once is enough unless the backend keeps lowering its limit.
const MAX_MOVES: u32 = 3;

#[derive(Default)]
pub struct Connections {
    kept: RefCell<Vec<Rc<Pooled>>>,
    /// The backend's limit on streams when it last opened one. A burst goes by that, so that it
    /// opens as many connections as it needs, all at once.
    last_limit: Cell<Option<usize>>,
}

struct Pooled {
    connection: Connection,
    streams: Cell<usize>,
    /// Its one stream has it to itself, and may yet make the backend end it.
    is_taken: Cell<bool>,
    /// It gets no new streams, and closes after its last.
    is_retired: Cell<bool>,
    /// The first sweep since its last stream.
    idle_since: Cell<Option<Time>>,
}

/// Counts a stream against its connection's limit, and keeps the connection open, until it is dropped.
pub struct Slot(Rc<Pooled>);

#[derive(Clone, Copy, PartialEq)]
pub enum Company {
    Shared,
    Alone,
}

pub struct Reserved {
    pub slot: Slot,
    pub sender: Sender,
    /// The connection was open before this request came.
    pub is_reused: bool,
}

impl Connections {
    /// A request past the backend's limit would queue behind streams that may be stalled, so it
    /// gets another connection instead.
    pub async fn reserve(
        &self,
        target: &Arc<Target>,
        company: Company,
        connect_limit: Duration,
    ) -> Result<Reserved, Failure> {
        let mut moves = 0;
        loop {
            let pooled = self.find(company).unwrap_or_else(|| self.open(target, connect_limit));
            let is_reused = !pooled.connection.is_opening();
            let slot = Slot::new(pooled, company);
            let sender = slot.0.connection.opened().await?;
            let limit = sender.current_max_send_streams().clamp(1, MAX_STREAMS);
            self.last_limit.set(Some(limit));
            if slot.0.streams.get() <= limit || moves == MAX_MOVES {
                return Ok(Reserved { slot, sender, is_reused });
            }
            moves += 1;
        }
    }

    /// Lets go of what is dead or has been unused for `limit`. Open streams keep theirs alive.
    pub fn sweep(&self, now: Time, limit: Duration) {
        self.kept.borrow_mut().retain(|pooled| {
            let is_idle = pooled.streams.get() == 0;
            pooled.idle_since.update(|since| is_idle.then(|| since.unwrap_or(now)));
            let is_stale = pooled.idle_since.get().is_some_and(|since| now.since(since) >= limit);
            !is_stale && self.limit_of(pooled).is_some()
        });
    }

    fn find(&self, company: Company) -> Option<Rc<Pooled>> {
        let has_room = |pooled: &&Rc<Pooled>| {
            let streams = pooled.streams.get();
            let is_welcome = streams == 0 || (company == Company::Shared && !pooled.is_taken.get());
            is_welcome && self.limit_of(pooled).is_some_and(|limit| streams < limit)
        };
        self.kept.borrow().iter().find(has_room).cloned()
    }

    /// `None` if it takes no new streams.
    fn limit_of(&self, pooled: &Pooled) -> Option<usize> {
        if pooled.is_retired.get() {
            None
        } else if pooled.connection.is_opening() {
            Some(self.last_limit.get().unwrap_or(MAX_STREAMS))
        } else {
            pooled.connection.stream_limit()
        }
    }

    fn open(&self, target: &Arc<Target>, connect_limit: Duration) -> Rc<Pooled> {
        let pooled = Rc::new(Pooled {
            connection: Connection::open(target.clone(), connect_limit),
            streams: Cell::new(0),
            is_taken: Cell::new(false),
            is_retired: Cell::new(false),
            idle_since: Cell::new(None),
        });
        let mut kept = self.kept.borrow_mut();
        kept.retain(|pooled| self.limit_of(pooled).is_some());
        kept.push(pooled.clone());
        pooled
    }
}

impl Slot {
    fn new(pooled: Rc<Pooled>, company: Company) -> Self {
        pooled.streams.update(|streams| streams + 1);
        pooled.is_taken.set(company == Company::Alone);
        pooled.idle_since.set(None);
        Self(pooled)
    }

    pub fn connection(&self) -> &Connection {
        &self.0.connection
    }

    /// Has the connection to itself from now on, if no other stream is on it.
    pub fn try_take_connection(&self) -> bool {
        self.0.is_taken.set(self.0.streams.get() == 1);
        self.0.is_taken.get()
    }

    /// The stream has ended in good order.
    pub fn finish(self) {
        self.0.is_taken.set(false);
    }

    pub fn retire_connection(&self) {
        self.0.is_retired.set(true);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.streams.update(|streams| streams - 1);
        // The backend's GOAWAY may be on its way, and would meet somebody else's request.
        if self.0.is_taken.get() {
            self.retire_connection();
        }
    }
}
