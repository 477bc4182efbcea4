//! The two bodies of one HTTP/2 stream. h2 resets a stream that is dropped before both have ended.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use http_body::Frame;

use super::connections::Slot;
use crate::fields;
use crate::upstream::exchange::{Duplex, Sink, Unwanted};
use crate::upstream::failure::Failure;
use crate::upstream::upload::Piece;

pub struct Outgoing {
    stream: SendStream<Bytes>,
    /// Waits here, and not inside h2, for the backend's window. So a reset never has to queue
    /// behind it, and the stream has really closed when its slot is given back.
    held: Option<Piece>,
    taken: u64,
    has_ended: bool,
    pub slot: Slot,
}

pub struct OpenStream {
    outgoing: Outgoing,
    incoming: RecvStream,
    /// Data for which the backend has not been given its window back.
    unreleased: usize,
    max_trailers: usize,
}

impl Outgoing {
    pub fn new(stream: SendStream<Bytes>, has_ended: bool, slot: Slot) -> Self {
        Self { stream, held: None, taken: 0, has_ended, slot }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), h2::Error>> {
        while let Some(piece) = &mut self.held {
            let is_last = !matches!(piece, Piece::More(_));
            let data = match piece {
                Piece::More(data) | Piece::Last(data) => data,
                Piece::Trailers(trailers) => {
                    self.stream.send_trailers(std::mem::take(trailers))?;
                    break;
                }
            };
            self.stream.reserve_capacity(data.len());
            while self.stream.capacity() == 0 && !data.is_empty() {
                ready!(self.stream.poll_capacity(cx)).ok_or(h2::Reason::STREAM_CLOSED)??;
            }
            let part = data.split_to(self.stream.capacity().min(data.len()));
            self.taken += part.len() as u64;
            self.stream.send_data(part, is_last && data.is_empty())?;
            if data.is_empty() {
                break;
            }
        }
        self.has_ended |= matches!(self.held.take(), Some(Piece::Last(_) | Piece::Trailers(_)));
        Poll::Ready(Ok(()))
    }
}

impl Sink for Outgoing {
    fn has_room(&self) -> bool {
        self.held.is_none()
    }

    fn push(&mut self, piece: Piece) {
        self.held = Some(match piece {
            // The backend may end the connection over trailers. A request that declared them has
            // one to itself, and another may not put other requests at risk.
            Piece::Trailers(_) if !self.slot.try_take_connection() => Piece::Last(Bytes::new()),
            piece => piece,
        });
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Unwanted>> {
        if !self.has_ended && self.stream.poll_reset(cx).is_ready() {
            return Poll::Ready(Err(Unwanted));
        }
        self.poll_send(cx).map_err(|_| Unwanted)
    }

    fn taken(&self) -> u64 {
        self.taken
    }
}

impl OpenStream {
    pub fn new(outgoing: Outgoing, incoming: RecvStream, max_trailers: usize) -> Self {
        Self { outgoing, incoming, unreleased: 0, max_trailers }
    }
}

impl Duplex for OpenStream {
    /// A backend that has answered and grants no window has lost interest in the upload. Until the
    /// reset, the stream takes up one of the connection's few places.
    const LINGER: Duration = Duration::from_secs(2);

    fn sink(&mut self) -> &mut impl Sink {
        &mut self.outgoing
    }

    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        unread: usize,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if self.unreleased > unread {
            // This fails only on a stream that has broken, which the next read reports.
            let _ = self.incoming.flow_control().release_capacity(self.unreleased - unread);
            self.unreleased = unread;
        }
        if let Some(data) = ready!(self.incoming.poll_data(cx)) {
            let data = data.map_err(Failure::of_body)?;
            self.unreleased += data.len();
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        let trailers = ready!(self.incoming.poll_trailers(cx)).map_err(Failure::of_body)?;
        let mut trailers = trailers.unwrap_or_default();
        if trailers.len() > self.max_trailers {
            return Poll::Ready(Some(Err(Failure::of_body(
                "the trailers are past limits.header-fields",
            ))));
        }
        fields::clean_trailers(&mut trailers, &[]);
        Poll::Ready((!trailers.is_empty()).then(|| Ok(Frame::trailers(trailers))))
    }

    fn finish(self) {
        self.outgoing.slot.finish();
    }
}
