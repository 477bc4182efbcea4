//! Sends one request to one backend, over a kept connection where there is one.

use std::cell::RefCell;
use std::collections::HashMap;
use std::future::poll_fn;
use std::hash::{BuildHasherDefault, Hasher};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::header::HOST;
use http::request::Parts;
use http::{HeaderValue, Request, Response};

use super::download::Link;
use super::http1::{Http1, MAX_READ};
use super::http2::{self, Http2};
use super::shelf::{Loan, Shelf};
use super::target::connect_timeout;
use super::upload::Attempt;
use super::{Delivery, Download, Failure, FailureKind, HeaderFields, Target, Upload};
use crate::clock::Time;
use crate::config::{Address, Protocol};
use crate::net::{Alarm, Tally};

/// Shared out among a worker's open requests as the size of their reads: a few get large reads,
/// and thousands of slow clients hold little each.
const READ_BUDGET: usize = 8 << 20;
const MIN_READ: usize = 16 << 10;

/// One worker's connections to backends.
#[derive(Default)]
pub struct Connections {
    shelves: RefCell<HashMap<usize, Rc<Shelf>, BuildHasherDefault<PointerHasher>>>,
    busy: Tally,
}

pub struct Call<'a> {
    /// In HTTP/1.1 form, and without its fields.
    pub head: &'a Parts,
    /// With the hop-by-hop ones already settled.
    pub fields: &'a HeaderFields,
    pub upload: &'a Upload,
    /// No harm is done if the backend gets it twice.
    pub repeatable: bool,
    /// It asks for an upgrade, which only HTTP/1.1 can carry.
    pub upgrade: bool,
    pub waits: Waits,
}

#[derive(Clone, Copy)]
pub struct Waits {
    pub connect: Duration,
    pub first_byte: Duration,
    pub stall: Duration,
}

impl Call<'_> {
    /// Whether the request may be sent again, here or elsewhere, after this failure.
    pub fn may_repeat(&self, failure: &Failure) -> bool {
        (self.repeatable || failure.delivery == Delivery::Unsent) && self.upload.can_replay()
    }

    #[inline]
    fn request(&self, target: &Target, keep: bool) -> Request<Attempt> {
        let mut request = Request::new(self.upload.attempt(keep));
        *request.method_mut() = self.head.method.clone();
        *request.uri_mut() = self.head.uri.clone();
        *request.headers_mut() = self.fields.get();
        // They hold the case of the field names.
        *request.extensions_mut() = self.head.extensions.clone();
        // An HTTP/1.0 client may have sent none.
        if !self.fields.has_host {
            let Address { host, port, .. } = target.address.clone();
            request.headers_mut().extend(
                HeaderValue::try_from(Address::new(host, port).written).map(|host| (HOST, host)),
            );
        }
        request
    }

    fn poll_timeout(&self, alarm: &mut Alarm, cx: &mut Context<'_>, start: Time) -> Poll<Failure> {
        let mut deadline = self.upload.deadline(start, &self.waits);
        if !self.upload.is_empty() {
            // The upload may end in another task, which brings the deadline forward unannounced.
            deadline = deadline.min(Time::now() + self.waits.first_byte.min(self.waits.stall));
        }
        alarm.poll(cx, deadline).map(|()| {
            Failure::sent(
                FailureKind::Timeout,
                format_args!("no answer after {:.1?}", Time::now().since(start)),
            )
        })
    }
}

/// A failure, and whether it looks like a kept connection that the backend had already given up.
struct Failed {
    failure: Failure,
    stale: bool,
}

impl From<Failure> for Failed {
    fn from(failure: Failure) -> Self {
        Self { failure, stale: false }
    }
}

impl Connections {
    /// If a kept connection turns out closed, a request that may be repeated goes again on a new one.
    pub async fn send(
        &self,
        target: &Arc<Target>,
        call: &Call<'_>,
        now: Time,
    ) -> Result<Response<Download>, Failure> {
        let (mut reuse, mut now) = (true, now);
        loop {
            let result = if target.transport.protocol == Protocol::Http1 || call.upgrade {
                self.send_http1(target, call, reuse, now).await
            } else {
                Box::pin(self.send_http2(target, call, reuse)).await
            };
            match result {
                Ok(response) => return Ok(response),
                Err(Failed { failure, stale: true }) if reuse && call.may_repeat(&failure) => {
                    (reuse, now) = (false, Time::now())
                }
                Err(failed) => return Err(failed.failure),
            }
        }
    }

    /// Called every so often, to close what is no longer of use.
    pub fn sweep(&self, now: Time) {
        self.shelves.borrow_mut().retain(|_, shelf| shelf.sweep(now));
    }

    fn shelf(&self, target: &Arc<Target>) -> Rc<Shelf> {
        self.shelves
            .borrow_mut()
            .entry(Arc::as_ptr(target).addr())
            .or_insert_with(|| Shelf::new(target))
            .clone()
    }

    async fn send_http1(
        &self,
        target: &Arc<Target>,
        call: &Call<'_>,
        reuse: bool,
        mut start: Time,
    ) -> Result<Response<Download>, Failed> {
        let shelf = self.shelf(target);
        let kept = if reuse { shelf.take_http1() } else { None };
        let reused = kept.is_some();
        let connection = match kept {
            Some(connection) => connection,
            None => {
                let open = async {
                    Http1::open(
                        target.dial(Protocol::Http1, call.waits.connect).await?,
                        &target.transport,
                    )
                    .await
                };
                let connection = Box::pin(open).await?;
                start = Time::now();
                connection
            }
        };
        let mut loan = Loan::new(connection, shelf, self.busy.ticket());
        // Just under a power of two, because a read that fills hyper's buffer makes it double the next.
        let share = (READ_BUDGET / self.busy.count()).clamp(MIN_READ, MAX_READ);
        loan.wire.read_limit.set(Some((1 << share.ilog2()) - 1));
        let (read_before, mut written) = (loan.wire.read.get(), loan.wire.written.get());

        let result = {
            let mut answer =
                pin!(loan.sender.try_send_request(call.request(target, call.repeatable)));
            poll_fn(|cx| match loan.drive(cx, |_, quiet| answer.as_mut().poll(quiet)) {
                Poll::Ready(result) => Poll::Ready(result.map_err(Failure::of_call)),
                Poll::Pending => {
                    // A slow backend makes progress long before hyper has room for more of the body.
                    if !call.upload.is_empty() && written < loan.wire.written.get() {
                        (written, start) = (loan.wire.written.get(), Time::now());
                    }
                    call.poll_timeout(&mut loan.alarm, cx, start).map(Err)
                }
            })
            .await
        };
        match result {
            Ok(response) => Ok(Download::start(response, Link::Inline(loan), call)),
            Err(failure) => {
                // Under TLS a closing peer still sends an alert, which is shorter than any head.
                let silent = loan.wire.read.get() - read_before
                    <= if target.transport.is_tls() { 31 } else { 0 };
                Err(Failed {
                    stale: reused && silent && failure.kind == FailureKind::Closed,
                    failure,
                })
            }
        }
    }

    async fn send_http2(
        &self,
        target: &Arc<Target>,
        call: &Call<'_>,
        reuse: bool,
    ) -> Result<Response<Download>, Failed> {
        let shelf = self.shelf(target);
        let kept = shelf.find_http2().filter(|_| reuse);
        let reused = kept.is_some();
        let connection = match kept {
            Some(connection) => connection,
            None => {
                let open = async {
                    let _turn = shelf.dialling.lock().await;
                    if let Some(connection) = shelf.find_http2() {
                        return Ok(connection);
                    }
                    let connection = Http2::open(
                        target.dial(Protocol::Http2, call.waits.connect).await?,
                        &target.transport,
                    )
                    .await?;
                    shelf.add_http2(connection.clone());
                    Ok(connection)
                };
                let limit = call.waits.connect;
                tokio::time::timeout(limit, open)
                    .await
                    .unwrap_or_else(|_| Err(connect_timeout(limit)))?
            }
        };
        let (ticket, start, mut alarm) =
            (connection.streams.ticket(), Time::now(), Alarm::default());
        connection.last_used.set(start);
        // Any body is kept, because a backend that is shutting down may decline a stream unprocessed.
        let mut request = call.request(target, true);
        http2::adapt(&mut request, &target.transport)?;

        let mut answer = pin!(connection.sender.clone().try_send_request(request));
        let result = poll_fn(|cx| match answer.as_mut().poll(cx) {
            Poll::Ready(result) => Poll::Ready(result.map_err(|failed| {
                let reset = std::error::Error::source(failed.error())
                    .and_then(|cause| cause.downcast_ref::<h2::Error>());
                let only_this_stream =
                    failed.error().is_user() || reset.is_some_and(h2::Error::is_reset);
                let failure = Failure::of_call(failed);
                if !only_this_stream {
                    shelf.retire_http2(&connection);
                }
                Failed {
                    stale: (reused && !only_this_stream) || failure.delivery == Delivery::Unsent,
                    failure,
                }
            })),
            Poll::Pending => {
                call.poll_timeout(&mut alarm, cx, start).map(|failure| Err(failure.into()))
            }
        })
        .await?;
        Ok(Download::start(
            result,
            Link::Stream { alarm, _connection: connection, _ticket: ticket },
            call,
        ))
    }
}

/// Keys are addresses of our own allocations, so no client can choose them.
#[derive(Default)]
struct PointerHasher(u64);

impl Hasher for PointerHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxhash_rust::xxh3::xxh3_64(bytes);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
