//! A request's body as hyper gives it, and what becomes of a part that nobody wants.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::close;
use super::connection::{Connection, Leftover, Open};
use super::stream_watch::StreamProgress;
use crate::upstream::ClientFault;

/// On HTTP/1, reading more than this only to throw it away costs more than a new connection.
const MAX_DISCARDED: u64 = 64 << 10;

/// `None` once the body has ended or broken.
pub struct RequestBody(Option<Unfinished>);

struct Unfinished {
    incoming: Incoming,
    open: Open,
    /// `None` on a connection without streams.
    progress: Option<Rc<StreamProgress>>,
    request_number: u64,
    /// The client may be waiting for a 100 before it sends anything.
    awaits_continue: bool,
}

impl RequestBody {
    pub fn new(
        incoming: Incoming,
        connection: &Rc<Connection>,
        progress: Option<Rc<StreamProgress>>,
        awaits_continue: bool,
    ) -> Self {
        let (open, request_number) = (Open::body(connection), connection.sequence.request_number());
        let body = Unfinished { incoming, open, progress, request_number, awaits_continue };
        body.report(body.leftover());
        Self(Some(body))
    }
}

impl Unfinished {
    fn leftover(&self) -> Leftover {
        let is_small = self.incoming.size_hint().exact().is_some_and(|left| left <= MAX_DISCARDED);
        // Resetting a stream is allowed, but some clients then drop the response that they have.
        if self.progress.is_some() || (is_small && !self.awaits_continue) {
            Leftover::Discardable
        } else {
            Leftover::Fatal
        }
    }

    fn report(&self, leftover: Leftover) {
        if self.progress.is_none() {
            self.open.connection.sequence.set_leftover(self.request_number, leftover);
        }
    }

    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ClientFault>>> {
        let polled = Pin::new(&mut self.incoming).poll_frame(cx).map_err(|_| ClientFault::Broken);
        self.awaits_continue = false;
        self.open.set_awaits_client(polled.is_pending());
        self.report(match &polled {
            Poll::Ready(Some(Err(_))) => Leftover::Fatal,
            Poll::Ready(frame) if self.ends_with(frame) => Leftover::None,
            _ => self.leftover(),
        });
        polled
    }

    fn ends_with(&self, frame: &Option<Result<Frame<Bytes>, ClientFault>>) -> bool {
        !matches!(frame, Some(Ok(frame)) if frame.is_data()) || self.incoming.is_end_stream()
    }

    async fn discard(mut self) {
        close::discard(async || {
            let frame = poll_fn(|cx| self.poll_frame(cx)).await;
            !self.ends_with(&frame)
        })
        .await;
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = ClientFault;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ClientFault>>> {
        let Some(body) = &mut self.0 else { return Poll::Ready(None) };
        let frame = ready!(body.poll_frame(cx));
        match &body.progress {
            Some(progress) => progress.moved(),
            None => body.open.connection.activity.borrow_mut().uploaded(),
        }
        if body.ends_with(&frame) {
            self.0 = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |body| body.incoming.size_hint())
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(body) = self.0.take().filter(|body| body.leftover() == Leftover::Discardable) {
            tokio::task::spawn_local(body.discard());
        }
    }
}
