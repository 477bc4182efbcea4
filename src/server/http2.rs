//! Serves HTTP/2 on a connection.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;
use tracing::debug;

use super::activity::Action;
use super::connection::Connection;
use super::left_behind::{EndHidden, STREAMS_TURN};
use super::service::Service;
use super::ticker::Ticker;
use super::{close, stream_watch};
use crate::net::Observed;
use crate::proxy::Proxy;

const MAX_STREAMS: u32 = 256;
const STREAM_WINDOW: u32 = 256 << 10;

/// Room for every upload to stall with a full window, so that none can hold up another. h2 also
/// allows half of this for the overhead of small frames that are waiting.
const CONNECTION_WINDOW: u32 = MAX_STREAMS * STREAM_WINDOW;

/// The most of one response that waits inside h2 for the socket.
const SEND_BUFFER: usize = 32 << 10;

/// h2 counts this much for each field beside its name and value (RFC 9113, section 6.5.2).
const FIELD_OVERHEAD: u32 = 32;

pub async fn serve<P: Proxy>(connection: &Rc<Connection>, proxy: &P, ticker: &mut Ticker) {
    // A client that is still reading sends window updates, which must not meet a closed socket.
    match converse(connection, proxy, ticker).await {
        None => close::in_good_order(connection, ticker).await,
        Some(Action::Reset) => close::at_once(&connection.stream),
        Some(_) => close::lingering(&connection.stream).await,
    }
}

/// Gives the action that ended the connection, unless it ended by itself.
async fn converse<P: Proxy>(
    connection: &Rc<Connection>,
    proxy: &P,
    ticker: &mut Ticker,
) -> Option<Action> {
    let Connection { activity, worker, client, .. } = &**connection;
    let has_ended = Rc::<Cell<bool>>::default();
    let mut http = pin!({
        // Reading goes on after a write has failed, and soon finds the end.
        connection.stream.borrow().socket().ignore_write_errors(true);
        let input = EndHidden { io: Observed(connection.clone()), has_ended: has_ended.clone() };
        let io = tokio::io::join(input, Observed(connection.clone()));
        let config = &worker.state().config;
        let head_size = *config.limits.header_bytes + FIELD_OVERHEAD * *config.limits.header_fields;
        let service =
            Service { connection: connection.clone(), is_multiplexed: true, proxy: proxy.clone() };
        Builder::new(Streams { stall: config.timeouts.stall.0 })
            .max_concurrent_streams(MAX_STREAMS)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(SEND_BUFFER)
            // The exact limits are applied later. This leaves room to answer 431 on the one stream.
            .max_header_list_size(2 * head_size)
            .serve_connection(TokioIo::new(io), service)
    });
    let ending = poll_fn(|cx| {
        loop {
            if let Poll::Ready(result) = http.as_mut().poll(cx) {
                if let Err(cause) = result {
                    debug!(peer = %client.peer, %cause, "connection failed");
                }
                return Poll::Ready(None);
            } else if has_ended.get() {
                return Poll::Ready(None);
            }
            match ready!(ticker.poll(cx, activity, worker)) {
                Action::Dismiss | Action::Retire => http.as_mut().graceful_shutdown(),
                action => return Poll::Ready(Some(action)),
            }
        }
    })
    .await;
    // Dropping the connection fails the bodies that have not been read, even those that are whole.
    if has_ended.get() && activity.borrow().is_serving() {
        tokio::time::sleep(STREAMS_TURN).await;
    }
    ending
}

/// Runs each stream as a task on this thread.
#[derive(Clone)]
struct Streams {
    stall: Duration,
}

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        // Boxed first, because each wrapper would copy it.
        tokio::task::spawn_local(stream_watch::run(Box::pin(stream), self.stall));
    }
}
