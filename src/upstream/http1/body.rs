//! Reads the body of an HTTP/1.1 response, and frees its connection.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::Frame;

use super::buffers::ReadSize;
use super::codec::{self, BodyDecoder, Decoded};
use super::idle::Return;
use super::link::Link;
use crate::clock::Time;
use crate::net::{KernelPipe, Stream};
use crate::upstream::exchange::{self, Duplex, Sink};
use crate::upstream::failure::Failure;
use crate::upstream::pipe;

/// The ways in which a body can come. `Download` explains each.
pub enum Body {
    Whole(Bytes),
    Direct(Box<DirectBody>),
    Piped(pipe::Reader),
    Upgraded(Box<Stream>),
}

/// A connection on which a response head has come.
pub struct Receiving {
    pub link: Link,
    pub decoder: BodyDecoder,
    /// `None` if the connection is to be closed afterwards.
    pub way_back: Option<Return>,
}

/// A body whose request has been sent in full, so that only the backend is waited for.
pub struct DirectBody {
    receiving: Receiving,
    stall: Duration,
    waiting_since: Option<Time>,
}

impl Receiving {
    /// For a request that has been sent in full.
    #[inline]
    pub fn into_body(mut self, stall: Duration) -> Body {
        if self.decoder.remaining().is_none_or(|length| length > self.link.input.len() as u64) {
            return Body::Direct(DirectBody { receiving: self, stall, waiting_since: None }.into());
        }
        let data = match self.decoder.decode(&mut self.link.input) {
            Ok(Decoded::Data(data)) => data,
            _ => Bytes::new(),
        };
        self.finish();
        Body::Whole(data)
    }
}

impl Duplex for Receiving {
    /// The kernel's buffers hide a slow reader's progress for a while, and nobody else is waiting
    /// for the connection.
    const LINGER: Duration = Duration::MAX;

    fn sink(&mut self) -> &mut impl Sink {
        &mut self.link
    }

    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        unread: usize,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        loop {
            match self.decoder.decode(&mut self.link.input).map_err(Failure::of_body)? {
                Decoded::Data(data) => return Poll::Ready(Some(Ok(Frame::data(data)))),
                Decoded::Trailers(fields) => {
                    return Poll::Ready(Some(Ok(Frame::trailers(*fields))));
                }
                Decoded::End => return Poll::Ready(None),
                Decoded::NeedMore if unread > 0 => return Poll::Pending,
                Decoded::NeedMore => {}
            }
            if !ready!(self.link.poll_fill(cx, ReadSize::Body)).map_err(Failure::of_body)? {
                return Poll::Ready(self.decoder.at_close().err().map(Failure::of_body).map(Err));
            }
        }
    }

    #[inline]
    fn finish(self) {
        if let Some(way_back) = self.way_back.filter(|_| self.decoder.has_ended()) {
            way_back.put_back(self.link);
        }
    }
}

impl DirectBody {
    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let unread = self.receiving.link.input.len();
        if let Poll::Ready(frame) = self.receiving.poll_body(cx, 0) {
            self.waiting_since = None;
            return Poll::Ready(frame);
        }
        // Part of a chunk's size line or of the trailers is progress too.
        if unread != self.receiving.link.input.len() {
            self.waiting_since = None;
        }
        self.poll_stall(cx).map(|failure| Some(Err(failure)))
    }

    /// Whether the body has a length and comes in clear text.
    pub fn can_splice(&self) -> bool {
        self.remaining().is_some() && !self.receiving.link.connection.stream.is_tls()
    }

    /// What has already been read must be taken with `poll_frame` first.
    pub fn can_splice_now(&self) -> bool {
        self.can_splice() && self.receiving.link.input.is_empty()
    }

    /// Moves the next part of the body into the pipe, and never a byte past its end.
    pub fn poll_splice(
        &mut self,
        cx: &mut Context<'_>,
        pipe: &mut KernelPipe,
    ) -> Poll<Result<usize, Failure>> {
        debug_assert!(self.can_splice_now());
        let Receiving { link, decoder, .. } = &mut self.receiving;
        let limit = decoder.remaining().unwrap_or(0);
        match pipe
            .poll_fill(cx, link.connection.stream.socket(), limit)
            .map_err(Failure::of_body)?
        {
            Poll::Ready(0) => Poll::Ready(Err(Failure::of_body(codec::Error::Incomplete))),
            Poll::Ready(count) => {
                decoder.skip(count as u64);
                self.waiting_since = None;
                Poll::Ready(Ok(count))
            }
            Poll::Pending => self.poll_stall(cx).map(Err),
        }
    }

    fn poll_stall(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        let deadline = *self.waiting_since.get_or_insert_with(Time::now) + self.stall;
        let alarm = &mut self.receiving.link.connection.alarm;
        alarm.poll(cx, deadline).map(|()| exchange::body_stalled(self.stall))
    }

    pub fn remaining(&self) -> Option<u64> {
        self.receiving.decoder.remaining()
    }

    pub fn has_ended(&self) -> bool {
        self.receiving.decoder.has_ended()
    }

    pub fn finish(self) {
        self.receiving.finish();
    }
}
