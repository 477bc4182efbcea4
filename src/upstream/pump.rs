//! Carries on with a request in a task of its own, once its response head has come.
//!
//! The client's task polls a response only while the client is reading it. That will not do for an
//! upload that is still under way, nor for an HTTP/2 stream, whose frames must be taken off a
//! connection that others share.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::exchange::{self, Duplex, Sending, Sink};
use super::failure::{ClientFault, Fault};
use super::pipe::{self, Interest};
use super::upload::Upload;
use crate::clock::Time;
use crate::net::Alarm;

/// `length` is that of the response's body.
pub fn start<D: Duplex + 'static>(
    duplex: D,
    upload: Upload,
    status: StatusCode,
    length: Option<u64>,
    stall: Duration,
) -> pipe::Reader {
    let (output, reader) = pipe::pipe(length);
    let mut pump = Pump {
        duplex,
        upload,
        output,
        is_upload_declined: !status.is_success(),
        has_response_ended: false,
        stall,
        alarm: Alarm::default(),
        progress: None,
    };
    // A small response has often come whole with its head, and then needs no task.
    match pump.transfer(&mut Context::from_waker(Waker::noop())) {
        Step::Stop(ending) => pump.stop(ending),
        Step::Wait { .. } => drop(tokio::task::spawn_local(async move {
            let ending = poll_fn(|cx| pump.poll(cx)).await;
            pump.stop(ending);
        })),
    }
    reader
}

struct Pump<D> {
    duplex: D,
    upload: Upload,
    output: pipe::Writer,
    /// The status shows no interest in the upload, so that is given up when the response ends.
    is_upload_declined: bool,
    has_response_ended: bool,
    stall: Duration,
    alarm: Alarm,
    /// How things stood when they last changed, and when that was.
    progress: Option<(Standing, Time)>,
}

/// Any change in it is progress, whichever way the bytes went.
#[derive(Clone, Copy, PartialEq)]
struct Standing {
    sending: Sending,
    taken: u64,
    interest: Interest,
}

enum Step {
    Wait { standing: Standing, has_received: bool },
    Stop(Ending),
}

enum Ending {
    Complete,
    /// Nobody wants the rest.
    Cancelled,
    Failed(Fault),
}

impl<D: Duplex> Pump<D> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        let (standing, has_received) = match self.transfer(cx) {
            Step::Stop(ending) => return Poll::Ready(ending),
            Step::Wait { standing, has_received } => (standing, has_received),
        };
        let since = match self.progress {
            Some((earlier, since)) if earlier == standing && !has_received => since,
            _ => self.progress.insert((standing, Time::now())).1,
        };
        let Some(patience) = self.patience(standing) else { return Poll::Pending };
        ready!(self.alarm.poll(cx, since + patience));
        Poll::Ready(Ending::Failed(match standing.sending {
            Sending::AwaitsClient => ClientFault::Stalled.into(),
            _ => exchange::body_stalled(patience).into(),
        }))
    }

    /// `None` while the client has data to take: its own connection keeps that time.
    fn patience(&self, standing: Standing) -> Option<Duration> {
        let is_reading = matches!(standing.interest, Interest::Reading { .. });
        let is_answered = self.has_response_ended || !is_reading;
        match (standing.sending, standing.interest) {
            (_, Interest::Reading { unread: 1.. }) if !is_answered => None,
            (Sending::AwaitsClient, _) => Some(self.stall),
            _ if is_answered => Some(self.stall.min(D::LINGER)),
            _ => Some(self.stall),
        }
    }

    /// Moves all that can be moved now, both ways.
    fn transfer(&mut self, cx: &mut Context<'_>) -> Step {
        let sending = match exchange::send(self.duplex.sink(), &mut self.upload, cx) {
            Ok(sending) => sending,
            Err(fault) => return Step::Stop(Ending::Failed(fault.into())),
        };
        self.output.set_uploaded(self.upload.given());
        let mut has_received = false;
        while !self.has_response_ended {
            let interest = self.output.interest(cx);
            let unread = match interest {
                Interest::Reading { unread } => unread,
                // Only the mark of the end is missing. Cancelling now would send a needless reset.
                Interest::Satisfied => 0,
                Interest::Gone => return Step::Stop(Ending::Cancelled),
            };
            match self.duplex.poll_body(cx, unread) {
                Poll::Pending => break,
                Poll::Ready(Some(Ok(frame))) if frame.data_ref().is_some_and(Bytes::is_empty) => {
                    continue;
                }
                // More data than the response should have, such as a body after a 304.
                Poll::Ready(Some(Ok(frame)))
                    if interest == Interest::Satisfied && frame.is_data() =>
                {
                    return Step::Stop(Ending::Cancelled);
                }
                Poll::Ready(Some(Ok(frame))) => self.output.write(frame),
                Poll::Ready(Some(Err(failure))) => {
                    return Step::Stop(Ending::Failed(failure.into()));
                }
                Poll::Ready(None) => {
                    self.has_response_ended = true;
                    self.output.end(Ok(()));
                }
            }
            has_received = true;
        }
        match sending {
            Sending::Over if self.has_response_ended => Step::Stop(Ending::Complete),
            Sending::AwaitsClient | Sending::AwaitsBackend
                if self.has_response_ended && self.is_upload_declined =>
            {
                Step::Stop(Ending::Cancelled)
            }
            _ => {
                let taken = self.duplex.sink().taken();
                let interest = self.output.interest(cx);
                Step::Wait { standing: Standing { sending, taken, interest }, has_received }
            }
        }
    }

    fn stop(self, ending: Ending) {
        match ending {
            Ending::Complete => self.duplex.finish(),
            Ending::Cancelled => {}
            Ending::Failed(fault) => self.output.end(Err(fault)),
        }
    }
}
