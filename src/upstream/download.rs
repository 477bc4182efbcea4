//! A response body on its way from a backend.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::task::AbortHandle;

use super::failure::describe;
use super::http2::Http2;
use super::shelf::Loan;
use super::{Call, Failure, FailureKind, Upload};
use crate::clock::Time;
use crate::net::{Alarm, Stream, Ticket};

pub struct Download {
    /// Dropped before `link`, so that the connection knows by then whether it is free.
    body: Incoming,
    link: Link,
    upload: Upload,
    /// The backend's answer shows no interest in the rest of the upload.
    declined: bool,
    ended: bool,
    stall: Duration,
    waiting_since: Option<Time>,
}

/// What keeps the bytes coming.
pub(super) enum Link {
    /// An HTTP/1.1 connection that runs whenever the body is polled.
    Inline(Loan),
    /// One that runs in its own task, since its upload must go on while the client is not reading.
    Duplex {
        alarm: Alarm,
        task: AbortHandle,
        _wanted: Rc<()>,
    },
    Stream {
        alarm: Alarm,
        _connection: Rc<Http2>,
        _ticket: Ticket,
    },
}

impl Download {
    #[inline]
    pub(super) fn start(
        response: Response<Incoming>,
        mut link: Link,
        call: &Call<'_>,
    ) -> Response<Self> {
        let (status, stall) = (response.status(), call.waits.stall);
        if !call.upload.is_empty() && status != StatusCode::SWITCHING_PROTOCOLS {
            link = link.into_duplex(stall);
        }
        let (upload, declined) = (call.upload.clone(), status.as_u16() >= 300);
        response.map(|body| Self {
            body,
            link,
            upload,
            declined,
            ended: false,
            stall,
            waiting_since: None,
        })
    }

    pub fn upload(&self) -> &Upload {
        &self.upload
    }

    /// The connection that a 101 response came on.
    pub async fn into_stream(mut self) -> Option<Stream> {
        let Link::Inline(loan) = &mut self.link else { return None };
        let ended = poll_fn(|cx| {
            loan.drive(
                cx,
                |http1, _| if http1.has_ended() { Poll::Ready(()) } else { Poll::Pending },
            )
        });
        tokio::time::timeout(self.stall, ended).await.ok()?;
        loan.take_stream()
    }
}

impl Link {
    fn into_duplex(self, stall: Duration) -> Self {
        let Self::Inline(mut loan) = self else { return self };
        if loan.is_reusable() {
            return Self::Inline(loan);
        }
        let wanted = Rc::new(());
        let download = Rc::downgrade(&wanted);
        let task = tokio::task::spawn_local(async move {
            loop {
                let written = loan.wire.written.get();
                let done = poll_fn(|cx| {
                    loan.drive(cx, |http1, _| {
                        if http1.is_idle() || http1.has_ended() {
                            Poll::Ready(())
                        } else {
                            Poll::Pending
                        }
                    })
                });
                // While the download lasts, its own time-out decides.
                if tokio::time::timeout(stall, done).await.is_ok()
                    || (download.strong_count() == 0 && loan.wire.written.get() == written)
                {
                    return;
                }
            }
        });
        Self::Duplex { alarm: Alarm::default(), task: task.abort_handle(), _wanted: wanted }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = Failure;

    #[inline]
    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let this = self.get_mut();
        let mut body = Pin::new(&mut this.body);
        let (polled, alarm) = match &mut this.link {
            Link::Inline(loan) => {
                (loan.drive(cx, |_, quiet| body.as_mut().poll_frame(quiet)), &mut loan.alarm)
            }
            Link::Duplex { alarm, .. } | Link::Stream { alarm, .. } => (body.poll_frame(cx), alarm),
        };
        if let Poll::Ready(frame) = polled {
            this.waiting_since = None;
            this.ended =
                frame.as_ref().is_none_or(|frame| frame.as_ref().is_ok_and(Frame::is_trailers));
            return Poll::Ready(frame.map(|frame| {
                frame.map_err(|e| Failure::sent(FailureKind::Truncated, describe(&e)))
            }));
        }
        let since = *this.waiting_since.get_or_insert_with(Time::now);
        ready!(alarm.poll(cx, since.max(this.upload.last_progress()) + this.stall));
        Poll::Ready(Some(Err(Failure::sent(
            FailureKind::Stalled,
            format_args!("the body stalled for {:?}", this.stall),
        ))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if !self.upload.is_empty() && (self.declined || !(self.ended || self.body.is_end_stream()))
        {
            self.upload.abandon();
            if let Link::Duplex { task, .. } = &self.link {
                task.abort();
            }
        }
    }
}
