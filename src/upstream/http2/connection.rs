//! One HTTP/2 connection to a backend, and the task that runs it.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use socket2::TcpKeepalive;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::config::Protocol;
use crate::net::Stream;
use crate::upstream::failure::{Failure, FailureKind};
use crate::upstream::target::{Target, connect_timeout};

pub const MAX_STREAMS: usize = 100;
const STREAM_WINDOW: u32 = 256 << 10;

/// Room for every stream to stall with a full window, so that none can hold up another.
const CONNECTION_WINDOW: u32 = 2 * MAX_STREAMS as u32 * STREAM_WINDOW;

/// The most of an upload that waits inside h2.
const SEND_BUFFER: usize = 64 << 10;

/// h2 ends a connection whose unread small frames cost it more memory than this. Each stream's
/// task takes its frames at once, so this only has to cover one turn of reading.
const SMALL_FRAME_BUDGET: usize = 256 << 20;

/// h2 counts this much for each field beside its name and value (RFC 9113, section 6.5.2).
const FIELD_OVERHEAD: usize = 32;

/// The kernel finds a dead peer after 15 s of silence and three probes 5 s apart. A PING would do
/// the same, but gRPC servers end a connection that sends more than one in five minutes.
const KEEP_ALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(15))
    .with_interval(Duration::from_secs(5))
    .with_retries(3);

/// How long a connection that nobody uses any more may take to send its last frames.
const FAREWELL: Duration = Duration::from_secs(10);

pub type Sender = SendRequest<Bytes>;

/// Dropping it closes the connection.
pub struct Connection {
    state: watch::Receiver<State>,
    received: Rc<Cell<u64>>,
    is_failure_reported: Cell<bool>,
}

enum State {
    Opening,
    /// The backend's SETTINGS have come.
    Open(Sender),
    Failed(Failure),
}

impl Connection {
    /// Opens it in a task of its own, since the request that began it may not stay for the result.
    pub fn open(target: Arc<Target>, limit: Duration) -> Self {
        let (publish, state) = watch::channel(State::Opening);
        let received = Rc::<Cell<u64>>::default();
        tokio::task::spawn_local(run(target, limit, publish, received.clone()));
        Self { state, received, is_failure_reported: Cell::new(false) }
    }

    pub fn is_opening(&self) -> bool {
        matches!(*self.state.borrow(), State::Opening)
    }

    pub async fn opened(&self) -> Result<Sender, Failure> {
        let mut state = self.state.clone();
        match state.wait_for(|state| !matches!(state, State::Opening)).await.as_deref() {
            Ok(State::Open(sender)) => Ok(sender.clone()),
            // One failed connection is one mark against the backend, however many waited for it.
            Ok(State::Failed(failure)) if self.is_failure_reported.replace(true) => {
                Err(failure.clone().excused())
            }
            Ok(State::Failed(failure)) => Err(failure.clone()),
            _ => Err(Failure::unsent(FailureKind::Local, "the connection was given up")),
        }
    }

    /// The streams that may be open at once; `None` if it is not open, or takes no new ones.
    pub fn stream_limit(&self) -> Option<usize> {
        let State::Open(sender) = &*self.state.borrow() else { return None };
        ended(sender).is_none().then(|| sender.current_max_send_streams().min(MAX_STREAMS))
    }

    /// The bytes that have come from the backend so far.
    pub fn received(&self) -> u64 {
        self.received.get()
    }
}

/// Why the connection takes no new streams, such as a GOAWAY.
pub fn ended(sender: &Sender) -> Option<h2::Error> {
    match sender.clone().poll_ready(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Err(cause)) => Some(cause),
        _ => None,
    }
}

async fn run(
    target: Arc<Target>,
    limit: Duration,
    publish: watch::Sender<State>,
    received: Rc<Cell<u64>>,
) {
    let opened = timeout(limit, handshake(target, limit, received)).await;
    let (sender, mut connection) = match opened.unwrap_or_else(|_| Err(connect_timeout(limit))) {
        Ok(opened) => opened,
        Err(failure) => return drop(publish.send(State::Failed(failure))),
    };
    publish.send_replace(State::Open(sender));
    tokio::select! {
        // An error reaches each open stream by itself.
        _ = &mut connection => {}
        () = publish.closed() => {
            // With the last sender gone, h2 sends what it still holds, and then GOAWAY.
            drop(publish);
            let _ = timeout(FAREWELL, connection).await;
        }
    }
}

async fn handshake(
    target: Arc<Target>,
    limit: Duration,
    received: Rc<Cell<u64>>,
) -> Result<(Sender, h2::client::Connection<Io>), Failure> {
    let failed = |cause: &dyn std::fmt::Display| {
        Failure::unsent(
            FailureKind::Closed,
            format_args!("no HTTP/2 handshake ({cause}); check that upstream.protocol suits it"),
        )
    };
    let stream = target.dial(Protocol::Http2, limit).await?;
    stream.socket().keep_alive(&KEEP_ALIVE).map_err(|cause| failed(&cause))?;
    let transport = &target.transport;
    let head_size = transport.head_bytes + FIELD_OVERHEAD * transport.head_fields;
    let (sender, mut connection) = Builder::new()
        .enable_push(false)
        // h2 replaces this with the backend's own limit when its SETTINGS come.
        .initial_max_send_streams(0)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        .max_send_buffer_size(SEND_BUFFER)
        .max_header_list_size(u32::try_from(head_size).unwrap_or(u32::MAX))
        // Otherwise a client could end the connection by asking for enough malformed responses.
        .max_local_error_reset_streams(None)
        .handshake(Io { stream, received })
        .await
        .map_err(|cause| failed(&cause))?;
    poll_fn(|cx| match Pin::new(&mut connection).poll(cx) {
        Poll::Ready(Ok(())) => Poll::Ready(Err(failed(&"it closed the connection"))),
        Poll::Ready(Err(cause)) => Poll::Ready(Err(failed(&cause))),
        Poll::Pending if connection.max_concurrent_send_streams() > 0 => Poll::Ready(Ok(())),
        Poll::Pending => Poll::Pending,
    })
    .await?;
    Ok((sender, connection))
}

/// Shows h2 every failure of the socket as its end. A backend often sends GOAWAY and then resets the
/// connection, and an I/O error would make h2 forget the GOAWAY, or never read it.
struct Io {
    stream: Stream,
    received: Rc<Cell<u64>>,
}

impl AsyncRead for Io {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let _shown_as_the_end = ready!(Pin::new(&mut self.stream).poll_read(cx, buf));
        self.received.update(|received| received + (buf.filled().len() - before) as u64);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Io {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[io::IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
        Poll::Ready(Ok(written.unwrap_or_else(|_| slices.iter().map(|slice| slice.len()).sum())))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx).map(|_| Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx).map(|_| Ok(()))
    }
}
