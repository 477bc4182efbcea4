//! A response body on its way from a backend.

use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::Frame;

use super::failure::Fault;
use super::{http1, pipe};
use crate::net::{KernelPipe, Stream};

/// Dropping it before its end cancels the request.
pub struct Download(Source);

enum Source {
    /// It is all in memory, and its connection is free again.
    Whole(Bytes),
    /// It is read when it is polled, in the client's own task.
    Direct(Box<http1::DirectBody>),
    /// Another task reads it.
    Piped(pipe::Reader),
    /// The response is a 101, and this is its connection.
    Upgraded(Box<Stream>),
}

impl Download {
    pub const EMPTY: Self = Self::whole(Bytes::new());

    pub const fn whole(data: Bytes) -> Self {
        Self(Source::Whole(data))
    }

    pub(super) fn piped(reader: pipe::Reader) -> Self {
        Self(Source::Piped(reader))
    }

    #[inline]
    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Fault>>> {
        match &mut self.0 {
            Source::Whole(data) if !data.is_empty() => {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(data)))))
            }
            Source::Whole(_) | Source::Upgraded(_) => Poll::Ready(None),
            Source::Piped(reader) => reader.poll_frame(cx),
            Source::Direct(body) => {
                let polled = body.poll_frame(cx).map_err(Fault::from);
                self.free_connection_at_end();
                // A body that ends with its connection has no last byte to show that.
                if matches!(polled, Poll::Ready(None)) {
                    *self = Self::EMPTY;
                }
                polled
            }
        }
    }

    /// Whether the body could go from socket to socket without being copied.
    #[inline]
    pub fn can_splice(&self) -> bool {
        matches!(&self.0, Source::Direct(body) if body.can_splice())
    }

    /// Whether its next part can. If not, take that with `poll_frame`.
    pub fn can_splice_now(&self) -> bool {
        matches!(&self.0, Source::Direct(body) if body.can_splice_now())
    }

    pub fn poll_splice(
        &mut self,
        cx: &mut Context<'_>,
        pipe: &mut KernelPipe,
    ) -> Poll<Result<usize, Fault>> {
        let Source::Direct(body) = &mut self.0 else { return Poll::Ready(Ok(0)) };
        let polled = body.poll_splice(cx, pipe).map_err(Fault::from);
        self.free_connection_at_end();
        polled
    }

    fn free_connection_at_end(&mut self) {
        if matches!(&self.0, Source::Direct(body) if body.has_ended())
            && let Source::Direct(body) = std::mem::replace(self, Self::EMPTY).0
        {
            body.finish();
        }
    }

    #[inline]
    pub fn has_ended(&self) -> bool {
        match &self.0 {
            Source::Whole(data) => data.is_empty(),
            Source::Direct(_) => false,
            Source::Piped(reader) => reader.has_ended(),
            Source::Upgraded(_) => true,
        }
    }

    /// Its length, if none of it is still to come from the backend.
    #[inline]
    pub fn whole_length(&self) -> Option<usize> {
        match &self.0 {
            Source::Whole(data) => Some(data.len()),
            Source::Upgraded(_) => Some(0),
            Source::Direct(_) | Source::Piped(_) => None,
        }
    }

    /// The bytes that are still to come, if that is known.
    #[inline]
    pub fn remaining(&self) -> Option<u64> {
        match &self.0 {
            Source::Whole(data) => Some(data.len() as u64),
            Source::Direct(body) => body.remaining(),
            Source::Piped(reader) => reader.remaining(),
            Source::Upgraded(_) => Some(0),
        }
    }

    /// The bytes of the request's body that have gone, if the download has taken that body over.
    pub fn uploaded(&self) -> u64 {
        match &self.0 {
            Source::Piped(reader) => reader.uploaded(),
            _ => 0,
        }
    }

    /// The connection that a 101 response came on.
    pub fn take_upgraded(&mut self) -> Option<Stream> {
        match std::mem::replace(self, Self::EMPTY).0 {
            Source::Upgraded(stream) => Some(*stream),
            other => {
                self.0 = other;
                None
            }
        }
    }
}

impl From<http1::Body> for Download {
    #[inline]
    fn from(body: http1::Body) -> Self {
        Self(match body {
            http1::Body::Whole(data) => Source::Whole(data),
            http1::Body::Direct(body) => Source::Direct(body),
            http1::Body::Piped(reader) => Source::Piped(reader),
            http1::Body::Upgraded(stream) => Source::Upgraded(stream),
        })
    }
}
