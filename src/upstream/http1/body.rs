//! Reads the body of an HTTP/1.1 response, and frees its connection.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::Frame;

use super::codec::{BodyDecoder, Decoded};
use super::idle::Return;
use super::link::Link;
use crate::clock::Time;
use crate::net::Stream;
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
            if self.link.input.is_empty() {
                // Even an empty slice holds on to the buffer that it came from.
                self.link.input = Bytes::new();
            }
            if !ready!(self.link.poll_fill(cx)).map_err(Failure::of_body)? {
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
        let since = match self.waiting_since {
            Some(since) if unread == self.receiving.link.input.len() => since,
            _ => *self.waiting_since.insert(Time::now()),
        };
        ready!(self.receiving.link.connection.alarm.poll(cx, since + self.stall));
        Poll::Ready(Some(Err(exchange::body_stalled(self.stall))))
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
