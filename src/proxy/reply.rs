//! The body of a response. It holds the lease until its last byte is handed over or it is dropped.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Version;
use http_body::{Body, Frame, SizeHint};

use super::exchange::Record;
use super::{Client, Pulse};
use crate::fleet::Lease;
use crate::net::Ticket;
use crate::upstream::{Download, Failure};

/// HTTP/2 data is handed over in pieces of this size, so that a slow client's progress shows.
const HTTP2_PIECE: usize = 16 << 10;

pub enum Content {
    Own(Bytes),
    Relayed(Box<Relayed>),
}

impl Content {
    pub const NONE: Self = Self::Own(Bytes::new());
}

pub struct Relayed {
    pub download: Download,
    pub lease: Lease,
    /// Its length is withheld, because HTTP/1.1 can only carry trailers after a chunked body.
    pub has_trailers: bool,
}

pub struct Recipient {
    pub client: Rc<Client>,
    pub version: Version,
    pub pulse: Option<Rc<Pulse>>,
    pub record: Option<Rc<Record>>,
    pub _open: Ticket,
}

pub struct Reply {
    source: Option<Box<Relayed>>,
    /// Read and not yet handed over.
    held: Bytes,
    /// Reported one poll late, so that hyper first sends what came before it.
    failure: Option<Box<Failure>>,
    recipient: Recipient,
}

impl Reply {
    pub(super) fn new(content: Content, recipient: Recipient) -> Self {
        match content {
            Content::Own(held) => Self { source: None, held, failure: None, recipient },
            Content::Relayed(relayed) => {
                Self { source: Some(relayed), held: Bytes::new(), failure: None, recipient }
            }
        }
    }

    #[inline]
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if let Some(failure) = self.failure.take() {
            return Poll::Ready(Some(Err(*failure)));
        }
        if self.held.is_empty() {
            let Some(Relayed { download, lease, .. }) = self.source.as_deref_mut() else {
                return Poll::Ready(None);
            };
            match ready!(Pin::new(&mut *download).poll_frame(cx))
                .map(|frame| frame.map(Frame::into_data))
            {
                Some(Ok(Ok(data))) => self.held = data,
                Some(Ok(Err(trailers))) => return Poll::Ready(Some(Ok(trailers))),
                Some(Err(failure)) => {
                    if download.upload().fault().is_none() {
                        lease.peer.failed(&lease.name, &failure);
                    }
                    self.recipient.broke_off(&failure);
                    self.failure = Some(failure.into());
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                None => return Poll::Ready(None),
            }
            lease.peer.counters.local().received.add(self.held.len() as u64);
        }
        let data = match self.recipient.pulse {
            Some(_) if self.held.len() > HTTP2_PIECE => self.held.split_to(HTTP2_PIECE),
            _ => std::mem::take(&mut self.held),
        };
        if let Some(record) = &self.recipient.record {
            record.entry.borrow_mut().bytes += data.len() as u64;
        }
        Poll::Ready(Some(Ok(Frame::data(data))))
    }
}

impl Recipient {
    fn broke_off(&self, failure: &Failure) {
        if self.version == Version::HTTP_10 {
            self.client.wire.abort.set(true);
        }
        if let Some(record) = &self.record {
            record.entry.borrow_mut().error =
                Some(super::Error::Backend(failure.kind).answer().error);
        }
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = Failure;

    #[inline]
    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let polled = self.poll_next(cx);
        if let Recipient { pulse: Some(pulse), client, .. } = &self.recipient {
            pulse.frames.update(|frames| frames + u64::from(polled.is_ready()));
            pulse.awaited.replace(polled.is_ready().then(|| client.uploader.awaited.ticket()));
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.held.is_empty()
            && self.failure.is_none()
            && self.source.as_ref().is_none_or(|source| source.download.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        let unread = match &self.source {
            Some(source) => source.download.size_hint().exact().filter(|_| !source.has_trailers),
            None => Some(0),
        };
        unread
            .map(|unread| SizeHint::with_exact(unread + self.held.len() as u64))
            .unwrap_or_default()
    }
}

impl Drop for Relayed {
    fn drop(&mut self) {
        let sent = self.download.upload().take_sent();
        if sent > 0 {
            self.lease.peer.counters.local().sent.add(sent);
        }
    }
}
