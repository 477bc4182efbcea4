//! What a transport does for one request, and the wait for its response head.
//!
//! A transport moves bytes and keeps no time. The waits here and in `pump` decide who is holding
//! the request up, and for how long they may.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::Frame;

use super::call::Waits;
use super::failure::{ClientFault, Failure, FailureKind, Fault};
use super::upload::{Piece, Upload};
use crate::clock::Time;
use crate::net::Alarm;

/// The sending half of a request whose head is already queued.
pub trait Sink {
    /// Whether it can hold another piece of the body.
    fn has_room(&self) -> bool;

    fn push(&mut self, piece: Piece);

    /// Ready once all that it holds has gone to the backend.
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Unwanted>>;

    /// A count that grows whenever the backend takes more.
    fn taken(&self) -> u64;
}

/// The backend takes no more of the request. It may still have answered.
pub struct Unwanted;

/// A request whose response head has come, while either body may still be under way.
pub trait Duplex {
    /// Once one side is done, the longest wait for the backend to deal with the other, where that
    /// is less than `stall`.
    const LINGER: Duration;

    fn sink(&mut self) -> &mut impl Sink;

    /// `unread` is how much of the data given so far the client has yet to take. A transport
    /// stops reading, or stops granting a window, as that grows.
    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        unread: usize,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>>;

    /// Called when both bodies have ended. Dropping it instead cancels the request.
    fn finish(self);
}

/// Who a request's body is waiting for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sending {
    AwaitsClient,
    AwaitsBackend,
    /// The whole of its declared length has gone, and only the mark of its end is still to come.
    AwaitsEnd,
    /// It has gone, or the backend wants no more of it.
    Over,
}

/// Moves as much of the upload to the backend as both allow.
#[inline]
pub fn send(
    sink: &mut impl Sink,
    upload: &mut Upload,
    cx: &mut Context<'_>,
) -> Result<Sending, ClientFault> {
    loop {
        let mut is_starved = false;
        while !is_starved && !upload.has_ended() && sink.has_room() {
            match upload.poll_next(cx)? {
                Poll::Ready(piece) => sink.push(piece),
                Poll::Pending => is_starved = true,
            }
        }
        return Ok(match sink.poll_flush(cx) {
            Poll::Pending => Sending::AwaitsBackend,
            Poll::Ready(Err(Unwanted)) => Sending::Over,
            Poll::Ready(Ok(())) if upload.has_ended() => Sending::Over,
            Poll::Ready(Ok(())) if !is_starved => continue,
            Poll::Ready(Ok(())) if upload.has_given_its_length() => Sending::AwaitsEnd,
            Poll::Ready(Ok(())) => Sending::AwaitsClient,
        });
    }
}

/// Sends the request until `poll_head` has the response's head. The wait counts from `since`, and
/// anew whenever the request's body moves.
#[inline]
pub fn await_head<'a, S: Sink, H>(
    sink: &'a mut S,
    upload: &'a mut Upload,
    alarm: &'a mut Alarm,
    waits: &'a Waits,
    mut since: Time,
    mut poll_head: impl FnMut(&mut S, &mut Context<'_>) -> Poll<Result<H, Failure>> + 'a,
) -> impl Future<Output = Result<H, Fault>> + 'a {
    let mut last_seen = None;
    poll_fn(move |cx| {
        let sending = send(sink, upload, cx)?;
        if let Poll::Ready(head) = poll_head(sink, cx) {
            return Poll::Ready(Ok(head?));
        }
        if !upload.is_empty() {
            let seen = Some((sink.taken(), upload.given()));
            if std::mem::replace(&mut last_seen, seen) != seen {
                since = Time::now();
            }
        }
        let patience = match sending {
            Sending::AwaitsClient | Sending::AwaitsBackend => waits.stall,
            Sending::AwaitsEnd | Sending::Over => waits.first_byte,
        };
        ready!(alarm.poll(cx, since + patience));
        let timed_out = |what| Failure::sent(FailureKind::Timeout, format!("{what} {patience:?}"));
        Poll::Ready(Err(match sending {
            Sending::AwaitsClient => ClientFault::Stalled.into(),
            Sending::AwaitsBackend => timed_out("it took no more of the request for").into(),
            Sending::AwaitsEnd | Sending::Over => timed_out("no answer after").into(),
        }))
    })
}

pub fn body_stalled(stall: Duration) -> Failure {
    Failure::sent(FailureKind::Stalled, format_args!("the body stalled for {stall:?}"))
}
