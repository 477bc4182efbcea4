//! What a client's connection shares with the requests on it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use super::activity::{Activity, Phase};
use super::worker::Worker;
use crate::net::{Event, Observer, Stream};
use crate::proxy::{Client, Reply, Tunnel};

/// With this much of a response waiting to be written, no more is read from the backend. hyper's own
/// limit cannot serve, because it is also the limit on a request's head.
const MAX_UNFLUSHED: usize = 16 << 10;

/// The most spare line ends that are read past in looking for a client's close.
const MAX_SPARE: usize = 64;

pub struct Connection {
    pub stream: RefCell<Stream>,
    pub activity: RefCell<Activity>,
    pub client: Rc<Client>,
    pub worker: Rc<Worker>,
    /// Only HTTP/1 uses it.
    pub sequence: Sequence,
}

/// The state of a connection that carries one request at a time.
#[derive(Default)]
pub struct Sequence {
    /// Counts the requests, so that the body of an earlier one cannot speak for the present one.
    request: Cell<u64>,
    leftover: Cell<Leftover>,
    /// Whatever follows the present request is meant as another. That is not so after one that asks
    /// for a close or an upgrade, is refused, or might be framed in two ways.
    pub may_have_a_next: Cell<bool>,
    /// The last response is out of our hands. So hyper may have read the next head and refused it,
    /// and what it has left unread would then be that request's body.
    pub is_between_requests: Cell<bool>,
    /// The response has no length, so only the close of the connection marks its end.
    pub ends_by_close: Cell<bool>,
    takeover: RefCell<Option<Box<Takeover>>>,
    unflushed: Cell<usize>,
    awaits_flush: Cell<Option<Waker>>,
}

/// What the connection carries on with, without hyper, once that has written the response's head.
pub enum Takeover {
    Tunnel(Tunnel),
    Bulk(Reply),
}

/// What would become of the rest of a request's body if nobody wanted it.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Leftover {
    #[default]
    None,
    /// It would be read and thrown away, and the connection would go on.
    Discardable,
    /// It would end the connection.
    Fatal,
}

impl Connection {
    pub fn new(
        stream: Stream,
        activity: Activity,
        client: Rc<Client>,
        worker: Rc<Worker>,
    ) -> Rc<Self> {
        let sequence = Sequence::default();
        Rc::new(Self { stream: stream.into(), activity: activity.into(), client, worker, sequence })
    }

    /// For HTTP/1, while a request is open and no body is being read. The task is woken when the
    /// answer may change. A client whose next request is read here is taken to be waiting.
    #[inline]
    pub fn has_client_left(&self, cx: &mut Context<'_>) -> bool {
        let mut stream = self.stream.borrow_mut();
        // Nothing is dropped here, since what comes may be the start of a tunnel.
        while stream.ahead.len() < MAX_SPARE && spare_line_ends(&stream.ahead) == stream.ahead.len()
        {
            match stream.poll_read_ahead(cx) {
                Poll::Ready(Ok(0) | Err(_)) => return true,
                Poll::Ready(Ok(_)) => {}
                Poll::Pending => break,
            }
        }
        false
    }
}

/// How many of the first bytes are line ends, which some clients send after a body (RFC 9112, 2.2).
#[inline]
pub fn spare_line_ends(input: &[u8]) -> usize {
    input.iter().take_while(|byte| b"\r\n".contains(byte)).count()
}

impl Observer for Connection {
    fn stream(&self) -> &RefCell<Stream> {
        &self.stream
    }

    #[inline]
    fn observe(&self, event: Event) {
        let mut activity = self.activity.borrow_mut();
        if matches!(event, Event::Blocked | Event::Flushed) && !activity.is_serving() {
            self.sequence.is_between_requests.set(true);
        }
        match event {
            Event::Read(_) => activity.read(),
            Event::Wrote(_) => activity.wrote(),
            Event::Blocked => activity.blocked(),
            Event::Flushed => {
                activity.flushed();
                self.sequence.flushed();
            }
        }
    }

    /// An HTTP/1 connection may go on as a tunnel, or have to end with a reset.
    fn keeps_open(&self) -> bool {
        self.activity.borrow().phase() == Phase::Sequential
    }
}

impl Sequence {
    #[inline]
    pub fn begin_request(&self) {
        self.request.update(|number| number + 1);
        self.leftover.set(Leftover::None);
        self.is_between_requests.set(false);
    }

    pub fn request_number(&self) -> u64 {
        self.request.get()
    }

    /// That of the present request.
    #[inline]
    pub fn leftover(&self) -> Leftover {
        self.leftover.get()
    }

    pub fn set_leftover(&self, request_number: u64, leftover: Leftover) {
        if request_number == self.request.get() {
            self.leftover.set(leftover);
        }
    }

    pub fn ask_for_takeover(&self, takeover: Takeover) {
        self.takeover.replace(Some(takeover.into()));
        // This stands for the head, until hyper has written that.
        self.unflushed.set(MAX_UNFLUSHED);
    }

    #[inline]
    pub fn is_ready_for_takeover(&self) -> bool {
        self.unflushed.get() == 0 && self.takeover.borrow().is_some()
    }

    pub fn take_over(&self) -> Option<Takeover> {
        self.takeover.take().map(|takeover| *takeover)
    }

    /// Ready when more of a response may be handed over.
    #[inline]
    pub fn poll_room(&self, cx: &mut Context<'_>) -> Poll<()> {
        if self.unflushed.get() < MAX_UNFLUSHED {
            return Poll::Ready(());
        }
        self.awaits_flush.set(Some(cx.waker().clone()));
        Poll::Pending
    }

    #[inline]
    pub fn queued(&self, bytes: usize) {
        self.unflushed.update(|unflushed| unflushed + bytes);
    }

    #[inline]
    fn flushed(&self) {
        if self.unflushed.replace(0) >= MAX_UNFLUSHED
            && let Some(waker) = self.awaits_flush.take()
        {
            waker.wake();
        }
    }
}

/// Keeps a request, or its body, counted as open in the connection's activity until it is dropped.
pub struct Open {
    pub connection: Rc<Connection>,
    awaits_client: bool,
}

impl Open {
    #[inline]
    pub fn request(connection: &Rc<Connection>) -> Self {
        connection.activity.borrow_mut().request_began();
        Self { connection: connection.clone(), awaits_client: false }
    }

    pub fn body(connection: &Rc<Connection>) -> Self {
        connection.activity.borrow_mut().body_began();
        Self { connection: connection.clone(), awaits_client: false }
    }

    #[inline]
    pub fn set_awaits_client(&mut self, awaits: bool) {
        if std::mem::replace(&mut self.awaits_client, awaits) != awaits {
            self.connection.activity.borrow_mut().awaits_client(awaits);
        }
    }
}

impl Drop for Open {
    #[inline]
    fn drop(&mut self) {
        self.set_awaits_client(false);
        self.connection.activity.borrow_mut().ended();
    }
}
