//! An HTTP/1.1 connection to a backend, polled by the task of the request that is using it.
//!
//! hyper expects a task of its own for each connection, and wakes it through channels several
//! times a request. Polling the connection in place, behind a waker that only leaves a note, saves
//! those trips through the scheduler.

#[allow(dead_code, unused_imports, reason = "the request path does not use it yet")]
mod codec;

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;

use super::failure::describe;
use super::upload::Attempt;
use super::{Failure, FailureKind, Transport};
use crate::net::{Alarm, KeepOpen, Stream, Wire};

/// The largest read. Fewer, larger reads are what makes a big body cheap.
pub const MAX_READ: usize = 256 << 10;

pub struct Http1 {
    pub sender: SendRequest<Attempt>,
    pub wire: Rc<Wire>,
    pub alarm: Alarm,
    connection: Option<Connection<TokioIo<KeepOpen>, Attempt>>,
    /// The stream, once hyper has finished with it.
    released: Option<Stream>,
    relay: Arc<Relay>,
    waker: Waker,
}

/// Wakes the request's task only if that is waiting for this connection.
struct Relay {
    state: AtomicU8,
    task: AtomicWaker,
}

const POLLED: u8 = 0;
const WOKEN: u8 = 1;
const AWAITED: u8 = 2;

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, AcqRel) == AWAITED {
            self.task.wake();
        }
    }
}

impl Http1 {
    pub async fn open(stream: Stream, transport: &Transport) -> Result<Box<Self>, Failure> {
        let wire = stream.wire().clone();
        wire.read_first.set(true);
        let (sender, connection) = Builder::new()
            .max_headers(transport.head_fields)
            .max_header_size(transport.head_bytes)
            .max_buf_size(transport.head_bytes.max(MAX_READ))
            .preserve_header_case(transport.preserve_case)
            .handshake(TokioIo::new(KeepOpen(stream)))
            .await
            .map_err(|error| Failure::unsent(FailureKind::Closed, describe(&error)))?;
        let relay = Arc::new(Relay { state: AtomicU8::new(WOKEN), task: AtomicWaker::new() });
        let waker = Waker::from(relay.clone());
        Ok(Box::new(Self {
            sender,
            wire,
            alarm: Alarm::default(),
            connection: Some(connection),
            released: None,
            relay,
            waker,
        }))
    }

    /// Runs the connection until `outcome`, which only the connection can bring about, is ready.
    #[inline]
    pub fn drive<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut outcome: impl FnMut(&mut Self, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        // The task also runs for reasons of its own, and a blocked write is worth another try then.
        if self.wire.blocked.get() {
            self.relay.state.store(WOKEN, Release);
        }
        loop {
            if let Poll::Ready(value) = outcome(self, &mut Context::from_waker(Waker::noop())) {
                return Poll::Ready(value);
            }
            if !self.step() {
                self.relay.task.register(cx.waker());
                if self.relay.state.compare_exchange(POLLED, AWAITED, AcqRel, Acquire) != Err(WOKEN)
                {
                    return Poll::Pending;
                }
            }
        }
    }

    /// Whether it can take a request, after anything that has happened to it since it last ran.
    #[inline]
    pub fn is_reusable(&mut self) -> bool {
        while self.step() {}
        self.is_idle()
    }

    pub fn is_idle(&self) -> bool {
        self.connection.is_some() && self.sender.is_ready()
    }

    pub fn has_ended(&self) -> bool {
        self.connection.is_none()
    }

    /// The stream after a 101 response.
    pub fn take_stream(&mut self) -> Option<Stream> {
        self.wire.read_first.set(false);
        self.wire.read_limit.set(None);
        self.released.take()
    }

    /// Polls the connection if it has been woken, and says whether it had.
    fn step(&mut self) -> bool {
        if self.relay.state.load(Acquire) != WOKEN {
            return false;
        }
        self.relay.state.store(POLLED, Release);
        let mut cx = Context::from_waker(&self.waker);
        // An error reaches the request or its body by itself.
        if let Some(ended) = self.connection.take_if(|connection| {
            self.wire.poll_once(|| Pin::new(connection).poll(&mut cx)).is_ready()
        }) {
            let parts = ended.into_parts();
            let mut stream = parts.io.into_inner().0;
            stream.unread(&parts.read_buf);
            self.released = Some(stream);
        }
        true
    }
}
