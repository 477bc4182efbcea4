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
use super::bulk::{self, Ending};
use super::connection::{Connection, Leftover, Takeover};
use super::service::Service;
use super::ticker::Ticker;
use super::{close, left_behind, tunnel};
use crate::config::Config;
use crate::net::Observed;
use crate::proxy::{self, Proxy};

/// hyper's largest read from a client, unless a head may be larger.
const MAX_READ: usize = 64 << 10;

/// A response of up to this size has left when the write returns. Part of a larger one may still be
/// in the kernel, where a reset would destroy it.
const SENT_AT_ONCE: u64 = 64 << 10;

#[derive(PartialEq)]
pub enum Outcome {
    /// The stream has got back any part of a head that had come. More must come before it is whole.
    Parked,
    /// A response has ended without hyper, and the stream may hold the whole of the next request.
    Resumed,
    Closed,
}

/// Why hyper's part has ended.
enum End {
    Finished(hyper::Result<()>),
    TakenOver,
    ClientLeft,
    Due(Action),
}

pub async fn serve<P: Proxy>(
    connection: &Rc<Connection>,
    proxy: &P,
    ticker: &mut Ticker,
) -> Outcome {
    let Connection { stream, activity, worker, sequence, .. } = &**connection;
    let mut http = {
        let service =
            Service { connection: connection.clone(), is_multiplexed: false, proxy: proxy.clone() };
        builder(&worker.state().config)
            .serve_connection(TokioIo::new(Observed(connection.clone())), service)
    };
    let end = poll_fn(|cx| {
        loop {
            if let Poll::Ready(result) = Pin::new(&mut http).poll(cx) {
                return Poll::Ready(End::Finished(result));
            } else if sequence.is_ready_for_takeover() {
                return Poll::Ready(End::TakenOver);
            }
            let is_hyper_reading =
                !activity.borrow().is_serving() || sequence.leftover() != Leftover::None;
            if !is_hyper_reading && connection.has_client_left(cx) {
                return Poll::Ready(End::ClientLeft);
            }
            match ready!(ticker.poll(cx, activity, worker)) {
                Action::Dismiss => Pin::new(&mut http).graceful_shutdown(),
                action => return Poll::Ready(End::Due(action)),
            }
        }
    })
    .await;
    let unused = http.into_parts().read_buf;
    stream.borrow_mut().unread(&unused);
    drop(unused);

    match (end, sequence.take_over()) {
        (End::TakenOver | End::Finished(Ok(())), Some(takeover)) => {
            return Box::pin(take_over(connection, takeover, proxy, ticker)).await;
        }
        (End::Due(Action::Park), _) => return Outcome::Parked,
        (End::Due(action), _) => {
            purges_after_break(connection, proxy).await;
            time_out(connection, action)
        }
        (End::Finished(Err(cause)), _) if cause.is_parse() => {
            proxy::note_unparsable(status_for(&cause), &cause, &connection.client, &worker.state());
            Box::pin(close::lingering(stream)).await;
        }
        (End::Finished(Err(cause)), _) => {
            debug!(peer = %connection.client.peer, %cause, "connection failed");
            purges_after_break(connection, proxy).await
        }
        (End::ClientLeft, _) => {
            debug!(peer = %connection.client.peer, "client left before its response");
            purges(connection, proxy).await
        }
        (End::TakenOver | End::Finished(Ok(())), None) => {
            let must_linger = finish(connection);
            if is_dismissed(connection) {
                purges(connection, proxy).await
            }
            if must_linger {
                Box::pin(close::in_good_order(connection, ticker)).await
            } else {
                close::at_once(stream)
            }
        }
    }
    Outcome::Closed
}

#[inline]
fn builder(config: &Config) -> Builder {
    let head_bytes = *config.limits.header_bytes as usize;
    let mut builder = Builder::new();
    builder
        .header_read_timeout(None)
        // hyper would allocate a new buffer for each request to look for the close. We look.
        .half_close(true)
        .max_headers(*config.limits.header_fields as usize)
        .max_header_size(head_bytes)
        .max_buf_size(head_bytes.max(MAX_READ))
        .preserve_header_case(config.preserve_header_case);
    builder
}

/// Whether it is limpet that wants no more requests on the connection.
#[inline]
fn is_dismissed(connection: &Connection) -> bool {
    connection.worker.stopping_since().is_some() || connection.activity.borrow().is_retired()
}

/// Carries out the purges that are still unread. hyper must not have begun on another head.
async fn purges<P: Proxy>(connection: &Rc<Connection>, proxy: &P) {
    let sequence = &connection.sequence;
    if sequence.may_have_a_next.get() && sequence.leftover() == Leftover::None {
        let http = || builder(&connection.worker.state().config);
        Box::pin(left_behind::pipelined_purges(connection, proxy, http)).await
    }
}

/// A failed write hides whether hyper was answering a head that it had refused.
async fn purges_after_break<P: Proxy>(connection: &Rc<Connection>, proxy: &P) {
    if !connection.sequence.is_between_requests.get() {
        purges(connection, proxy).await
    }
}

async fn take_over<P: Proxy>(
    connection: &Rc<Connection>,
    takeover: Takeover,
    proxy: &P,
    ticker: &mut Ticker,
) -> Outcome {
    let reply = match takeover {
        Takeover::Bulk(reply) => reply,
        Takeover::Tunnel(tunnel) => {
            Box::pin(tunnel::run(connection, tunnel, ticker)).await;
            return Outcome::Closed;
        }
    };
    let ending = bulk::run(connection, reply, ticker).await;
    if matches!(ending, Ending::Whole) && !is_dismissed(connection) {
        return Outcome::Resumed;
    }
    purges(connection, proxy).await;
    match ending {
        Ending::Whole => Box::pin(close::in_good_order(connection, ticker)).await,
        Ending::Broken => {}
        Ending::TimedOut(action) => time_out(connection, action),
    }
    Outcome::Closed
}

fn time_out(connection: &Connection, action: Action) {
    match action {
        Action::Reset => connection.stream.borrow().socket().reset_on_close(true),
        _ => close::at_once(&connection.stream),
    }
}

/// Prepares an orderly close after the last response, and says whether it has to linger.
fn finish(connection: &Connection) -> bool {
    let stream = connection.stream.borrow();
    if connection.sequence.ends_by_close.get() {
        stream.socket().reset_on_close(false);
    }
    // A client that pipelines does not know of a retirement until it reads the response.
    let more_may_come = connection.sequence.leftover() != Leftover::None
        || !stream.ahead.is_empty()
        || connection.activity.borrow().is_retired();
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
