//! The life of a client's connection.
//!
//! Between requests an HTTP/1 connection is *parked*: hyper and its buffers are dropped, and only
//! the socket waits. So idle and slow clients cost very little.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use bytes::Buf;
use hyper::body::Incoming;
use tracing::debug;

use super::accept::Accepted;
use super::worker::Worker;
use super::{close, handshake, http1, http2};
use crate::clock::Time;
use crate::net::{Alarm, Socket, Stream};
use crate::proxy::{Client, Exchange, Proxy, Reply};

/// At shutdown, a request may already be on its way on a connection that looks idle.
pub const GRACE: Duration = Duration::from_millis(300);

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0";

/// One connection's view of its worker.
#[derive(Clone)]
pub struct Session<P> {
    pub client: Rc<Client>,
    pub worker: Rc<Worker>,
    proxy: P,
}

impl<P: Proxy> hyper::service::Service<http::Request<Incoming>> for Session<P> {
    type Response = http::Response<Reply>;
    type Error = std::convert::Infallible;
    type Future = P::Future;

    #[inline]
    fn call(&self, request: http::Request<Incoming>) -> P::Future {
        self.proxy.clone().call(Exchange::new(request, self.client.clone(), self.worker.state()))
    }
}

pub async fn serve<P: Proxy>(accepted: Accepted, worker: Rc<Worker>, proxy: P) {
    let Accepted { tcp, mut peer, listener, counted: _counted } = accepted;
    let _wake = worker.wake_at_shutdown(poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
    let mut waiter = Waiter { alarm: Alarm::default(), worker: &worker };
    let mut head_due = Some(Time::now() + worker.state().config.timeouts.request_head.0);
    let mut stream = Stream::plain(Socket::new(tcp));

    if handshake::is_needed(&worker.state(), listener) {
        let state = worker.state();
        let mut handshake = Box::pin(handshake::run(stream, peer, &state, listener));
        match waiter.until(head_due.unwrap_or_default(), |cx| handshake.as_mut().poll(cx)).await {
            Some(Ok(shaken)) => (stream, peer) = shaken,
            Some(Err(cause)) => return debug!(%peer, %cause, "handshake failed"),
            None => return,
        }
    }
    let session = Session { client: Client::new(peer, &stream), worker: worker.clone(), proxy };

    loop {
        let requests = session.client.requests.get();
        let may_be_http2 = |stream: &Stream| {
            requests == 0 && stream.ahead.iter().zip(HTTP2_PREFACE).all(|(a, b)| a == b)
        };
        // A handshake may have left a whole request behind; otherwise there is nothing new to parse.
        let mut is_new = ends_a_head(&stream.ahead);
        while !is_new || (may_be_http2(&stream) && stream.ahead.len() < HTTP2_PREFACE.len()) {
            let timeouts = worker.state().config.timeouts;
            let start_head = || Time::now() + timeouts.request_head.0;
            head_due = head_due.or_else(|| (!stream.ahead.is_empty()).then(start_head));
            let deadline = head_due.unwrap_or_else(|| Time::now() + timeouts.idle.0);
            match waiter.until(deadline, |cx| stream.poll_read_ahead(cx)).await {
                Some(Ok(1..)) => {
                    (is_new, head_due) = (true, head_due.or_else(|| Some(start_head())))
                }
                _ => return close::at_once(stream),
            }
        }
        if stream.negotiated_http2() || may_be_http2(&stream) {
            return Box::pin(http2::serve(stream, &session)).await;
        }
        let Some(parked) = Box::pin(http1::serve(stream, &session, &mut waiter.alarm)).await else {
            return;
        };
        stream = parked;
        // Some clients send a spare line end after a body (RFC 9112, section 2.2).
        stream.ahead.advance(stream.ahead.iter().take_while(|byte| b"\r\n".contains(byte)).count());
        if session.client.requests.get() > requests {
            head_due = None;
        } else if head_due.is_some_and(|due| due <= Time::now()) {
            return;
        }
    }
}

fn ends_a_head(bytes: &[u8]) -> bool {
    bytes.windows(2).any(|pair| pair == b"\n\n") || bytes.windows(3).any(|end| end == b"\n\r\n")
}

struct Waiter<'a> {
    alarm: Alarm,
    worker: &'a Worker,
}

impl Waiter<'_> {
    /// `None` at the deadline, or soon after shutdown begins.
    fn until<T>(
        &mut self,
        deadline: Time,
        mut poll: impl FnMut(&mut std::task::Context<'_>) -> Poll<T>,
    ) -> impl Future<Output = Option<T>> {
        poll_fn(move |cx| match poll(cx) {
            Poll::Ready(value) => Poll::Ready(Some(value)),
            Poll::Pending => {
                let stop =
                    self.worker.stopping_since.get().map_or(Time::NEVER, |since| since + GRACE);
                self.alarm.poll(cx, deadline.min(stop)).map(|()| None)
            }
        })
    }
}
