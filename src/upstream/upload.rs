//! A request body on its way to a backend, which a later attempt can send again if it was small.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::Waits;
use crate::clock::Time;
use crate::net::{Alarm, Tally, Ticket};

/// The default is no body, which costs nothing.
#[derive(Clone, Default)]
pub struct Upload(Option<Rc<RefCell<Shared>>>);

/// What an upload tells the client's connection.
#[derive(Clone, Default)]
pub struct Uploader {
    /// Bodies that were not read to their end, including those given up.
    pub unfinished: Rc<std::cell::Cell<usize>>,
    /// Bodies that are still being read.
    pub reading: Tally,
    /// Bodies for which the client is being waited on.
    pub awaited: Tally,
}

/// The client's own failure to deliver its body, for which no backend is to blame.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum ClientFault {
    #[error("the request body stalled")]
    Stalled,
    #[error("the request body is broken")]
    Broken,
}

struct Shared {
    /// `None` once it has ended or been given up.
    source: Option<Source>,
    length: Option<u64>,
    fault: Option<ClientFault>,
    /// All that has been read, until that is more than may be kept.
    kept: Option<Kept>,
    keep_limit: usize,
    /// Only the newest attempt may read.
    attempt: u32,
    reader: Option<Waker>,
    sent: u64,
    last_progress: Time,
}

struct Source {
    body: Incoming,
    uploader: Uploader,
    stall: Duration,
    alarm: Alarm,
    waiting: Option<(Time, Ticket)>,
    _reading: Ticket,
}

#[derive(Clone, Default)]
struct Kept {
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
}

impl Upload {
    /// The most of a body that is kept for another attempt.
    pub const MAX_KEPT: usize = 64 << 10;

    /// `length` is what the head declares.
    pub fn new(body: Incoming, length: Option<u64>, uploader: &Uploader, stall: Duration) -> Self {
        uploader.unfinished.update(|count| count + 1);
        let (uploader, _reading) = (uploader.clone(), uploader.reading.ticket());
        let source =
            Source { body, uploader, stall, alarm: Alarm::default(), waiting: None, _reading };
        Self::share(Some(source), length, Kept::default())
    }

    /// A body that is already in memory.
    pub fn whole(data: &[u8]) -> Self {
        if data.is_empty() {
            return Self::default();
        }
        Self::share(None, Some(data.len() as u64), Kept { data: data.to_vec(), trailers: None })
    }

    fn share(source: Option<Source>, length: Option<u64>, kept: Kept) -> Self {
        let (kept, last_progress) = (Some(kept), Time::ZERO);
        let shared = Shared {
            source,
            length,
            fault: None,
            kept,
            keep_limit: 0,
            attempt: 0,
            reader: None,
            sent: 0,
            last_progress,
        };
        Self(Some(Rc::new(RefCell::new(shared))))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Whether there is a body whose length is not known.
    pub fn is_chunked(&self) -> bool {
        self.0.as_ref().is_some_and(|shared| shared.borrow().length.is_none())
    }

    /// Whether another attempt would get the whole body.
    pub fn can_replay(&self) -> bool {
        self.0.as_ref().is_none_or(|shared| shared.borrow().kept.is_some())
    }

    pub fn fault(&self) -> Option<ClientFault> {
        self.0.as_ref()?.borrow().fault
    }

    /// The bytes that attempts have taken since the last call.
    pub fn take_sent(&self) -> u64 {
        self.0.as_ref().map_or(0, |shared| std::mem::take(&mut shared.borrow_mut().sent))
    }

    /// The body for one attempt. With `keep`, what it reads is saved for the next.
    pub fn attempt(&self, keep: bool) -> Attempt {
        Attempt(self.0.as_ref().map(|cell| {
            let mut shared = cell.borrow_mut();
            shared.supersede();
            shared.last_progress = Time::now();
            let fits = shared.length.is_none_or(|length| length <= Self::MAX_KEPT as u64);
            shared.keep_limit = if keep && fits { Self::MAX_KEPT } else { 0 };
            let replay = shared.kept.clone().unwrap_or_default();
            Box::new(Reader {
                shared: cell.clone(),
                number: shared.attempt,
                replay,
                left: shared.length,
            })
        }))
    }

    /// Lets go of the client's body, since no backend wants the rest.
    pub fn abandon(&self) {
        if let Some(shared) = &self.0 {
            let mut shared = shared.borrow_mut();
            shared.supersede();
            (shared.source, shared.kept) = (None, None);
        }
    }

    /// When the backend has kept an attempt that began at `start` waiting too long for its answer.
    pub(super) fn deadline(&self, start: Time, waits: &Waits) -> Time {
        let Some(shared) = &self.0 else { return start + waits.first_byte };
        let shared = shared.borrow();
        match &shared.source {
            None => shared.last_progress.max(start) + waits.first_byte,
            Some(Source { waiting: None, .. }) => shared.last_progress.max(start) + waits.stall,
            Some(_) => Time::NEVER,
        }
    }

    pub(super) fn last_progress(&self) -> Time {
        self.0.as_ref().map_or(Time::ZERO, |shared| shared.borrow().last_progress)
    }
}

impl Shared {
    fn supersede(&mut self) {
        self.attempt += 1;
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }

    fn poll_source(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ClientFault>>> {
        let Some(source) = &mut self.source else { return Poll::Ready(self.fault.map(Err)) };
        let Poll::Ready(frame) = source.poll(cx) else {
            self.reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        self.last_progress = Time::now();
        let ended = match &frame {
            Some(Ok(frame)) => frame.is_trailers() || source.body.is_end_stream(),
            Some(Err(_)) => false,
            None => true,
        };
        if ended {
            source.uploader.unfinished.update(|count| count - 1);
            self.source = None;
        }
        match &frame {
            Some(Ok(frame)) => self.keep(frame),
            Some(Err(fault)) => (self.fault, self.source, self.kept) = (Some(*fault), None, None),
            None => {}
        }
        Poll::Ready(frame)
    }

    fn keep(&mut self, frame: &Frame<Bytes>) {
        match (&mut self.kept, frame.data_ref()) {
            (Some(kept), Some(data)) if kept.data.len() + data.len() <= self.keep_limit => {
                kept.data.extend_from_slice(data)
            }
            (Some(kept), None) => kept.trailers = frame.trailers_ref().cloned(),
            _ => self.kept = None,
        }
    }
}

impl Source {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, ClientFault>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
            self.waiting = None;
            return Poll::Ready(frame.map(|frame| frame.map_err(|_| ClientFault::Broken)));
        }
        let (since, _) =
            self.waiting.get_or_insert_with(|| (Time::now(), self.uploader.awaited.ticket()));
        self.alarm.poll(cx, *since + self.stall).map(|()| Some(Err(ClientFault::Stalled)))
    }
}

/// One attempt's view of an upload: what was kept, then the rest from the client.
pub struct Attempt(Option<Box<Reader>>);

struct Reader {
    shared: Rc<RefCell<Shared>>,
    number: u32,
    replay: Kept,
    left: Option<u64>,
}

impl Body for Attempt {
    type Data = Bytes;
    type Error = ClientFault;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ClientFault>>> {
        let Some(reader) = self.0.as_deref_mut() else { return Poll::Ready(None) };
        let mut shared = reader.shared.borrow_mut();
        let frame = if reader.number != shared.attempt {
            // An error, never an end: the backend must not take a part for the whole.
            Some(Err(ClientFault::Broken))
        } else if !reader.replay.data.is_empty() {
            Some(Ok(Frame::data(std::mem::take(&mut reader.replay.data).into())))
        } else if let Some(trailers) = reader.replay.trailers.take() {
            Some(Ok(Frame::trailers(trailers)))
        } else {
            std::task::ready!(shared.poll_source(cx))
        };
        if let Some(data) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            shared.sent += data.len() as u64;
            reader.left = reader.left.map(|left| left.saturating_sub(data.len() as u64));
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|reader| {
            let shared = reader.shared.borrow();
            let replayed = reader.replay.data.is_empty() && reader.replay.trailers.is_none();
            replayed
                && reader.number == shared.attempt
                && shared.source.is_none()
                && shared.fault.is_none()
        })
    }

    fn size_hint(&self) -> SizeHint {
        self.0
            .as_ref()
            .map_or(Some(0), |reader| reader.left)
            .map(SizeHint::with_exact)
            .unwrap_or_default()
    }
}
