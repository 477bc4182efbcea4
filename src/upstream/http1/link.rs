//! A connection to an HTTP/1.1 backend, and the bytes of the one request that is using it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use tokio::io::AsyncWrite;

use super::buffers;
use super::codec::{self, BodyEncoder, RequestHead};
use crate::net::{Alarm, Stream};
use crate::upstream::exchange::{Sink, Unwanted};
use crate::upstream::upload::Piece;

/// Pieces of an upload are gathered up to this size, so that a small one goes out with its head.
const GATHERED: usize = 16 << 10;

/// A connection keeps its buffer for the next request, unless an upload made it larger than this.
const MAX_KEPT_OUTPUT: usize = 4 << 10;

/// What lasts from one request to the next.
pub struct Connection {
    pub stream: Stream,
    /// Kept here because a timer that is already running costs less than a new one.
    pub alarm: Alarm,
    output: Vec<u8>,
}

/// Dropping it closes the connection. Only `into_reusable` lets another request have that.
pub struct Link {
    pub connection: Box<Connection>,
    /// Read and not yet decoded.
    pub input: Bytes,
    encoder: BodyEncoder,
    /// How much of the connection's output has been written.
    written: usize,
    writing: Writing,
}

#[derive(Clone, Copy, PartialEq)]
enum Writing {
    Unflushed,
    Flushed,
    Failed(io::ErrorKind),
}

impl Connection {
    pub fn new(stream: Stream) -> Box<Self> {
        Box::new(Self { stream, alarm: Alarm::default(), output: Vec::new() })
    }
}

impl Link {
    #[inline]
    pub fn new(mut connection: Box<Connection>, head: &RequestHead<'_>) -> Self {
        let encoder = codec::write_head(head, &mut connection.output);
        Self { connection, input: Bytes::new(), encoder, written: 0, writing: Writing::Unflushed }
    }

    /// The request's head, until the link is first flushed.
    pub fn queued_head(&mut self) -> &mut [u8] {
        &mut self.connection.output
    }

    /// Whether the whole request has gone to the kernel.
    pub fn is_request_sent(&self) -> bool {
        self.encoder.has_ended() && self.writing == Writing::Flushed
    }

    /// Adds to `input`, and says whether the stream is still open.
    #[inline]
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        let more = ready!(buffers::poll_read(&mut self.connection.stream, cx))?;
        if more.is_empty() {
            // The kernel reports a reset once. If a write got it, reads see only an orderly close.
            return Poll::Ready(match self.writing {
                Writing::Failed(kind @ io::ErrorKind::ConnectionReset) => Err(kind.into()),
                _ => Ok(false),
            });
        }
        if self.input.is_empty() {
            self.input = more;
        } else {
            let mut joined = BytesMut::from(std::mem::take(&mut self.input));
            joined.extend_from_slice(&more);
            self.input = joined.freeze();
        }
        Poll::Ready(Ok(true))
    }

    /// The connection, if all of the request has gone and nothing came after the response.
    #[inline]
    pub fn into_reusable(self) -> Option<Box<Connection>> {
        let is_clean = self.is_request_sent() && self.input.is_empty();
        let mut connection = is_clean.then_some(self.connection)?;
        if connection.output.capacity() > MAX_KEPT_OUTPUT {
            connection.output = Vec::new();
        }
        Some(connection)
    }

    /// The stream after a 101 response, with whatever came after that.
    pub fn into_stream(self) -> Stream {
        let mut stream = self.connection.stream;
        stream.unread(&self.input);
        stream
    }

    #[inline]
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Connection { stream, output, .. } = &mut *self.connection;
        while self.written < output.len() {
            match ready!(Pin::new(&mut *stream).poll_write(cx, &output[self.written..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
        output.clear();
        self.written = 0;
        Pin::new(stream).poll_flush(cx)
    }
}

impl Sink for Link {
    fn has_room(&self) -> bool {
        self.connection.output.len() < GATHERED && !matches!(self.writing, Writing::Failed(_))
    }

    fn push(&mut self, piece: Piece) {
        let output = &mut self.connection.output;
        match piece {
            Piece::More(data) => self.encoder.write_data(&data, output),
            Piece::Last(data) => {
                self.encoder.write_data(&data, output);
                self.encoder.write_end(None, output);
            }
            Piece::Trailers(trailers) => self.encoder.write_end(Some(&trailers), output),
        }
        self.writing = Writing::Unflushed;
    }

    #[inline]
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Unwanted>> {
        if self.writing == Writing::Unflushed {
            self.writing = match ready!(self.poll_write(cx)) {
                Ok(()) => Writing::Flushed,
                Err(error) => Writing::Failed(error.kind()),
            };
        }
        Poll::Ready(if self.writing == Writing::Flushed { Ok(()) } else { Err(Unwanted) })
    }

    fn taken(&self) -> u64 {
        self.connection.stream.socket().written()
    }
}
