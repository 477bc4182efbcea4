//! Serves HTTP/1.0 and 1.1 on a connection until it closes or goes quiet.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, ready};

use http::StatusCode;
use hyper::server::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tracing::debug;

use super::activity::Action;
use super::connection::{Connection, Leftover};
use super::service::Service;
use super::ticker::Ticker;
use super::{close, tunnel};
use crate::net::Observed;
use crate::proxy::{self, Proxy};

/// hyper's largest read from a client, unless a head may be larger.
const MAX_READ: usize = 64 << 10;

/// A response of up to this size has left when the write returns. Part of a larger one may still be
/// in the kernel, where a reset would destroy it.
const SENT_AT_ONCE: u64 = 64 << 10;

#[derive(PartialEq)]
pub enum Outcome {
    /// The stream has got back any part of a head that had come.
    Parked,
    Closed,
}

pub async fn serve<P: Proxy>(
    connection: &Rc<Connection>,
    proxy: &P,
    ticker: &mut Ticker,
) -> Outcome {
    let Connection { stream, activity, worker, .. } = &**connection;
    let mut http = {
        let config = &worker.state().config;
        let head_bytes = *config.limits.header_bytes as usize;
        let service =
            Service { connection: connection.clone(), is_multiplexed: false, proxy: proxy.clone() };
        Builder::new()
            .header_read_timeout(None)
            .max_headers(*config.limits.header_fields as usize)
            .max_header_size(head_bytes)
            .max_buf_size(head_bytes.max(MAX_READ))
            .preserve_header_case(config.preserve_header_case)
            .serve_connection(TokioIo::new(Observed(connection.clone())), service)
    };
    let end = poll_fn(|cx| {
        loop {
            if let Poll::Ready(result) = Pin::new(&mut http).poll(cx) {
                return Poll::Ready(Ok(result));
            }
            match ready!(ticker.poll(cx, activity, worker)) {
                Action::Dismiss => Pin::new(&mut http).graceful_shutdown(),
                action => return Poll::Ready(Err(action)),
            }
        }
    })
    .await;
    let unused = http.into_parts().read_buf;
    stream.borrow_mut().unread(&unused);
    drop(unused);

    match end {
        Err(Action::Park) => return Outcome::Parked,
        Err(Action::Reset) => stream.borrow().socket().reset_on_close(true),
        Err(_) => close::at_once(stream),
        Ok(Err(cause)) if cause.is_parse() => {
            proxy::note_unparsable(status_for(&cause), &cause, &connection.client, &worker.state());
            Box::pin(close::lingering(stream)).await;
        }
        Ok(Err(cause)) => debug!(peer = %connection.client.peer, %cause, "connection failed"),
        Ok(Ok(())) => match connection.sequence.tunnel.take() {
            Some(tunnel) => Box::pin(tunnel::run(connection, *tunnel, ticker)).await,
            None if finish(connection) => Box::pin(close::lingering(stream)).await,
            None => close::at_once(stream),
        },
    }
    Outcome::Closed
}

/// Prepares an orderly close after the last response, and says whether it has to linger.
fn finish(connection: &Connection) -> bool {
    let stream = connection.stream.borrow();
    if connection.sequence.ends_by_close.get() {
        stream.socket().reset_on_close(false);
    }
    let more_may_come =
        connection.sequence.leftover.get() != Leftover::None || !stream.ahead.is_empty();
    more_may_come || stream.socket().written() > SENT_AT_ONCE
}

/// What hyper has answered to a head that it could not parse.
fn status_for(error: &hyper::Error) -> StatusCode {
    // hyper has one test for both kinds of excess, and only its message tells them apart.
    match error.is_parse_too_large() {
        true if error.to_string().contains("URI") => StatusCode::URI_TOO_LONG,
        true => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
        false => StatusCode::BAD_REQUEST,
    }
}
