//! A connection to an HTTP/1.1 backend, and the bytes of the one request that is using it.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use tokio::io::AsyncWrite;

use super::buffers::{self, ReadSize};
use super::codec::{self, BodyEncoder, RequestHead};
use crate::net::{Alarm, Stream};
use crate::upstream::exchange::{Sink, Unwanted};
use crate::upstream::upload::Piece;

/// Pieces of an upload are gathered up to this size, so that a small one goes out with its head.
const GATHERED: usize = 16 << 10;

/// A buffer that an upload has made larger than this is not kept for the next request.
const MAX_SPARE_OUTPUT: usize = 16 << 10;

thread_local! {
    /// A request is nearly always written at once, so one buffer serves them all and stays in the
    /// processor's cache.
    static SPARE_OUTPUT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// What lasts from one request to the next.
pub struct Connection {
    pub stream: Stream,
    /// Kept here because a timer that is already running costs less than a new one.
    pub alarm: Alarm,
}

/// Dropping it closes the connection. Only `into_reusable` lets another request have that.
pub struct Link {
    pub connection: Box<Connection>,
    /// Read and not yet decoded.
    pub input: Bytes,
    encoder: BodyEncoder,
    output: Vec<u8>,
    /// How much of the output has been written.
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
        Box::new(Self { stream, alarm: Alarm::default() })
    }
}

impl Link {
    #[inline]
    pub fn new(connection: Box<Connection>, head: &RequestHead<'_>) -> Self {
        let mut output = SPARE_OUTPUT.take();
        let encoder = codec::write_head(head, &mut output);
        Self {
            connection,
            input: Bytes::new(),
            encoder,
            output,
            written: 0,
            writing: Writing::Unflushed,
        }
    }

    /// The request's head, until the link is first flushed.
    pub fn queued_head(&mut self) -> &mut [u8] {
        &mut self.output
    }

    /// Whether the whole request has gone to the kernel.
    pub fn is_request_sent(&self) -> bool {
        self.encoder.has_ended() && self.writing == Writing::Flushed
    }

    /// Adds to `input`, and says whether the stream is still open.
    #[inline]
    pub fn poll_fill(&mut self, cx: &mut Context<'_>, size: ReadSize) -> Poll<io::Result<bool>> {
        if self.input.is_empty() {
            // Even an empty slice holds on to the buffer that it came from.
            self.input = Bytes::new();
        }
        let more = ready!(buffers::poll_read(&mut self.connection.stream, cx, size))?;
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
        is_clean.then_some(self.connection)
    }

    /// The stream after a 101 response, with whatever came after that.
    pub fn into_stream(self) -> Stream {
        let mut stream = self.connection.stream;
        stream.unread(&self.input);
        stream
    }

    #[inline]
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let (stream, output) = (&mut self.connection.stream, &mut self.output);
        while self.written < output.len() {
            match ready!(Pin::new(&mut *stream).poll_write(cx, &output[self.written..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
        output.clear();
        self.written = 0;
        if self.encoder.has_ended() && (1..=MAX_SPARE_OUTPUT).contains(&output.capacity()) {
            SPARE_OUTPUT.set(std::mem::take(output));
        }
        Pin::new(stream).poll_flush(cx)
    }
}

impl Sink for Link {
    fn has_room(&self) -> bool {
        self.output.len() < GATHERED && !matches!(self.writing, Writing::Failed(_))
    }

    fn push(&mut self, piece: Piece) {
        let output = &mut self.output;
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
