//! A response's body as hyper takes it. It keeps its request open, and sets the pace.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::connection::Open;
use super::stream_watch::StreamProgress;
use crate::proxy::Reply;
use crate::upstream::Fault;

/// A stream's data is handed over in pieces of this size, so that a slow client's progress shows.
const STREAM_PIECE: usize = 16 << 10;

/// h2 takes the last piece as soon as it has any window, and the stream would then look finished while
/// the rest waits for the client. So the last byte of a piece that is larger than this goes by itself.
const MAX_LAST_PIECE: usize = 4 << 10;

type Polled = Poll<Option<Result<Frame<Bytes>, Fault>>>;

pub struct ResponseBody {
    /// `None` if the connection sends the body itself. hyper then waits until it is dropped.
    reply: Option<Reply>,
    open: Open,
    /// `None` on a connection without streams.
    progress: Option<Rc<StreamProgress>>,
    /// Read and not yet handed over.
    held: Bytes,
    /// Reported one poll late, since hyper drops what it has not yet written when it sees an error.
    fault: Option<Box<Fault>>,
}

impl ResponseBody {
    #[inline]
    pub fn new(reply: Option<Reply>, open: Open, progress: Option<Rc<StreamProgress>>) -> Self {
        Self { reply, open, progress, held: Bytes::new(), fault: None }
    }

    #[inline]
    fn poll_reply(&mut self, cx: &mut Context<'_>) -> Polled {
        if let Some(fault) = self.fault.take() {
            return Poll::Ready(Some(Err(*fault)));
        }
        let Some(reply) = &mut self.reply else { return Poll::Pending };
        match ready!(Pin::new(reply).poll_frame(cx)) {
            Some(Err(fault)) => {
                self.fault = Some(fault.into());
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            frame => Poll::Ready(frame),
        }
    }

    #[inline]
    fn poll_sequential(&mut self, cx: &mut Context<'_>) -> Polled {
        ready!(self.open.connection.sequence.poll_room(cx));
        let frame = ready!(self.poll_reply(cx));
        if let Some(Ok(frame)) = &frame {
            self.open.connection.sequence.queued(frame.data_ref().map_or(0, Bytes::len));
        }
        Poll::Ready(frame)
    }

    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Polled {
        if self.held.is_empty() {
            match ready!(self.poll_reply(cx)?).map(Frame::into_data) {
                Some(Ok(data)) => self.held = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        let piece = if self.held.len() > STREAM_PIECE {
            self.held.split_to(STREAM_PIECE)
        } else if self.held.len() > MAX_LAST_PIECE
            && self.reply.as_ref().is_some_and(Reply::is_end_stream)
        {
            self.held.split_to(self.held.len() - 1)
        } else {
            std::mem::take(&mut self.held)
        };
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Fault;

    #[inline]
    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if self.progress.is_none() {
            return self.poll_sequential(cx);
        }
        let polled = self.poll_piece(cx);
        self.open.set_awaits_client(polled.is_ready());
        if let Some(progress) = &self.progress {
            progress.moved();
            progress.set_awaits_client(polled.is_ready());
        }
        polled
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        self.held.is_empty()
            && self.fault.is_none()
            && self.reply.as_ref().is_some_and(Reply::is_end_stream)
    }

    #[inline]
    fn size_hint(&self) -> SizeHint {
        let unread = self.reply.as_ref().and_then(|reply| reply.size_hint().exact());
        let length = unread.map(|unread| unread + self.held.len() as u64);
        length.map(SizeHint::with_exact).unwrap_or_default()
    }
}
