//! An HTTP/2 connection to a backend, shared by the requests of one worker.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use http::header::{CONNECTION, HOST, TRANSFER_ENCODING};
use http::uri::{Authority, Scheme};
use http::{Request, Uri, Version};
use hyper::client::conn::http2::{Builder, Connection, SendRequest};
use hyper_util::rt::{TokioIo, TokioTimer};

use super::failure::describe;
use super::upload::Attempt;
use super::{Failure, FailureKind, Transport};
use crate::clock::Time;
use crate::net::{Stream, Tally, Task};

const MAX_STREAMS: usize = 100;
const STREAM_WINDOW: u32 = 256 << 10;
/// Room for every stream to stall with a full window, so that none can hold up another.
const CONNECTION_WINDOW: u32 = 2 * MAX_STREAMS as u32 * STREAM_WINDOW;
/// A connection with open streams that is silent for twice this is taken for dead.
const PING: Duration = Duration::from_secs(15);

pub struct Http2 {
    pub sender: SendRequest<Attempt>,
    pub streams: Tally,
    pub last_used: Cell<Time>,
    connection: Rc<RefCell<Option<Driver>>>,
    _task: Task,
}

type Driver = Connection<TokioIo<Stream>, Attempt, ThisThread>;

#[derive(Clone)]
struct ThisThread;

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for ThisThread {
    fn execute(&self, work: F) {
        tokio::task::spawn_local(work);
    }
}

impl Http2 {
    pub async fn open(stream: Stream, transport: &Transport) -> Result<Rc<Self>, Failure> {
        let (sender, connection) = Builder::new(ThisThread)
            .timer(TokioTimer::new())
            .keep_alive_interval(PING)
            .keep_alive_timeout(PING)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(64 << 10)
            .max_header_list_size((transport.head_bytes + 32 * transport.head_fields) as u32)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(|error| Failure::unsent(FailureKind::Closed, describe(&error)))?;
        let connection = Rc::new(RefCell::new(Some(connection)));
        let polled = connection.clone();
        let _task = Task::spawn(poll_fn(move |cx| {
            // An error reaches each open request by itself; dropping the connection fails those queued.
            let mut slot = polled.borrow_mut();
            slot.take_if(|connection| Pin::new(connection).poll(cx).is_ready());
            if slot.is_some() { Poll::Pending } else { Poll::Ready(()) }
        }));
        Ok(Rc::new(Self {
            sender,
            streams: Tally::default(),
            last_used: Cell::new(Time::now()),
            connection,
            _task,
        }))
    }

    /// A request past the backend's own limit would queue behind streams that may be stalled.
    pub fn has_room(&self) -> bool {
        let limit =
            self.connection.borrow().as_ref().map_or(0, Connection::current_max_send_streams);
        !self.sender.is_closed() && self.streams.count() < limit.min(MAX_STREAMS)
    }
}

/// Moves Host into `:authority` (RFC 9113, section 8.3.1).
pub fn adapt(request: &mut Request<Attempt>, transport: &Transport) -> Result<(), Failure> {
    let headers = request.headers_mut();
    headers.remove(CONNECTION);
    headers.remove(TRANSFER_ENCODING);
    let authority = headers.remove(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let mut parts = std::mem::take(request.uri_mut()).into_parts();
    parts.scheme = Some(if transport.is_tls() { Scheme::HTTPS } else { Scheme::HTTP });
    parts.authority = authority;
    *request.uri_mut() =
        Uri::from_parts(parts).map_err(|cause| Failure::unsent(FailureKind::Local, cause))?;
    *request.version_mut() = Version::HTTP_2;
    Ok(())
}
