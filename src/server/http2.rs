//! Serves HTTP/2 on a connection.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;
use tracing::debug;

use super::close;
use super::connection::{GRACE, Session};
use super::watchdog::Watchdog;
use crate::clock::Time;
use crate::net::{Alarm, Stream};
use crate::proxy::{Client, Proxy};

const MAX_STREAMS: u32 = 256;
const STREAM_WINDOW: u32 = 256 << 10;
/// Many stalled uploads still leave room for the others.
const CONNECTION_WINDOW: u32 = 64 * STREAM_WINDOW;
/// After GOAWAY, how long a connection with no request may stay silent before it is closed.
const FAREWELL: Duration = Duration::from_secs(1);

pub async fn serve<P: Proxy>(mut stream: Stream, session: &Session<P>) {
    // A client that is still reading sends window updates, which must not meet a closed socket.
    if converse(&mut stream, session).await {
        close::lingering(stream).await
    } else {
        close::at_once(stream)
    }
}

/// Says whether the connection ended by the protocol, not by a time-out.
async fn converse<P: Proxy>(stream: &mut Stream, session: &Session<P>) -> bool {
    let Session { client, worker, .. } = session;
    let mut alarm = Alarm::default();
    let mut watchdog = Watchdog::new(client, worker, &mut alarm);
    let (limits, timeouts) = (worker.state().config.limits.clone(), watchdog.timeouts);
    let connection = Builder::new(Streams { client: client.clone(), stall: timeouts.stall.0 })
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(64 << 10)
        // The exact limits are applied later. This leaves room to answer 431 on the one stream.
        .max_header_list_size(2 * (*limits.header_bytes + 32 * *limits.header_fields))
        .serve_connection(TokioIo::new(stream), session.clone());
    let mut connection = pin!(connection);
    let mut dismissed = None;
    poll_fn(|cx| {
        loop {
            if let Poll::Ready(result) = connection.as_mut().poll(cx) {
                if let Err(cause) = result {
                    debug!(peer = %client.peer, %cause, "connection failed");
                }
                return Poll::Ready(true);
            }
            let reading = ready!(watchdog.poll(cx));
            let patience =
                if client.requests.get() == 0 { timeouts.request_head } else { timeouts.idle };
            let stopping = watchdog
                .stopping_for()
                .is_some_and(|span| client.requests.get() > 0 || span >= GRACE);
            match dismissed {
                _ if reading.stalled => return Poll::Ready(false),
                None if reading.flushed && reading.idle >= patience.0 || stopping => {
                    connection.as_mut().graceful_shutdown();
                    dismissed = Some(Time::now());
                }
                Some(at) if reading.flushed => {
                    // A client that chatters without ever asking for anything is not waited on for ever.
                    let waited = reading.idle.min(Time::now().since(at));
                    if waited.min(reading.silent) >= FAREWELL.min(patience.0)
                        || waited >= timeouts.stall.0
                    {
                        return Poll::Ready(false);
                    }
                }
                _ => {}
            }
        }
    })
    .await
}

/// Runs each stream as a task, and cancels one whose client stops opening its window.
#[derive(Clone)]
struct Streams {
    client: Rc<Client>,
    stall: Duration,
}

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        let (pulse, stall) = (self.client.pulse.take().unwrap_or_default(), self.stall);
        let (mut stream, mut alarm, mut last) =
            (Box::pin(stream), Alarm::default(), (0, Time::ZERO));
        tokio::task::spawn_local(poll_fn(move |cx| {
            if stream.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            } else if !pulse.awaits_client() {
                return Poll::Pending;
            }
            if last.0 != pulse.frames.get() {
                last = (pulse.frames.get(), Time::now());
            }
            alarm.poll(cx, last.1 + stall)
        }));
    }
}
