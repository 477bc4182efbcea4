//! Carries a response body from the task that reads it to the task that serves the client.
//!
//! It has no limit of its own: the writer looks at `unread` and stops the backend.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use http_body::Frame;

use super::failure::{Failure, Fault};

/// Smaller pieces are copied together. Each would otherwise cost more memory than its data.
const SMALL_PIECE: usize = 4 << 10;

/// `length` is what the response's head declared.
pub fn pipe(length: Option<u64>) -> (Writer, Reader) {
    let shared = Rc::new(RefCell::new(Shared { remaining: length, ..Shared::default() }));
    (Writer(shared.clone()), Reader(shared))
}

pub struct Writer(Rc<RefCell<Shared>>);
pub struct Reader(Rc<RefCell<Shared>>);

#[derive(Default)]
struct Shared {
    pieces: VecDeque<Bytes>,
    /// Small pieces that come after `pieces`.
    tail: BytesMut,
    unread: usize,
    /// What the reader has yet to get of a declared length.
    remaining: Option<u64>,
    trailers: Option<HeaderMap>,
    end: Option<Result<(), Fault>>,
    /// The bytes of the request's body that have gone to the backend.
    uploaded: u64,
    is_abandoned: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

/// What has become of the reader.
#[derive(Clone, Copy, PartialEq)]
pub enum Interest {
    Reading {
        unread: usize,
    },
    /// It has gone with the whole of the declared length.
    Satisfied,
    Gone,
}

impl Writer {
    /// The task is woken when the answer changes.
    pub fn interest(&self, cx: &mut Context<'_>) -> Interest {
        let mut shared = self.0.borrow_mut();
        register(&mut shared.writer, cx);
        match shared.is_abandoned {
            false => Interest::Reading { unread: shared.unread },
            true if shared.remaining == Some(0) => Interest::Satisfied,
            true => Interest::Gone,
        }
    }

    pub fn write(&self, frame: Frame<Bytes>) {
        let shared = &mut *self.0.borrow_mut();
        match frame.into_data() {
            Ok(data) => {
                shared.unread += data.len();
                if data.len() < SMALL_PIECE {
                    shared.tail.extend_from_slice(&data);
                } else {
                    let earlier = std::mem::take(&mut shared.tail).freeze();
                    shared.pieces.extend([earlier, data].into_iter().filter(|p| !p.is_empty()));
                }
            }
            Err(other) => shared.trailers = other.into_trailers().ok(),
        }
        wake(&mut shared.reader);
    }

    /// Only the first end counts.
    pub fn end(&self, outcome: Result<(), Fault>) {
        let shared = &mut *self.0.borrow_mut();
        shared.end.get_or_insert(outcome);
        wake(&mut shared.reader);
    }

    pub fn set_uploaded(&self, bytes: u64) {
        self.0.borrow_mut().uploaded = bytes;
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if self.0.borrow().end.is_none() {
            self.end(Err(Failure::of_body("the response was given up").into()));
        }
    }
}

impl Reader {
    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Fault>>> {
        let shared = &mut *self.0.borrow_mut();
        if shared.unread > 0 {
            let data = shared.pieces.pop_front();
            let data = data.unwrap_or_else(|| std::mem::take(&mut shared.tail).freeze());
            shared.unread -= data.len();
            shared.remaining = shared.remaining.map(|left| left.saturating_sub(data.len() as u64));
            wake(&mut shared.writer);
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        if let Some(trailers) = shared.trailers.take() {
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        match &mut shared.end {
            Some(end) => Poll::Ready(std::mem::replace(end, Ok(())).err().map(Err)),
            None => {
                register(&mut shared.reader, cx);
                Poll::Pending
            }
        }
    }

    pub fn has_ended(&self) -> bool {
        let shared = self.0.borrow();
        shared.unread == 0 && shared.trailers.is_none() && matches!(shared.end, Some(Ok(())))
    }

    pub fn remaining(&self) -> Option<u64> {
        self.0.borrow().remaining
    }

    pub fn uploaded(&self) -> u64 {
        self.0.borrow().uploaded
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let shared = &mut *self.0.borrow_mut();
        shared.is_abandoned = true;
        wake(&mut shared.writer);
    }
}

fn register(slot: &mut Option<Waker>, cx: &Context<'_>) {
    if slot.as_ref().is_none_or(|waker| !waker.will_wake(cx.waker())) {
        *slot = Some(cx.waker().clone());
    }
}

fn wake(slot: &mut Option<Waker>) {
    if let Some(waker) = slot.take() {
        waker.wake();
    }
}
