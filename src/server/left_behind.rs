//! Carries out the purges that a client had sent whole before its connection ended.
//!
//! Senders of purges often write several and close without reading. hyper stops as soon as it sees
//! that the client has gone, and would drop the requests that it has not yet handed over.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONNECTION, TRANSFER_ENCODING, UPGRADE};
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio::task::coop::unconstrained;

use super::connection::{Connection, spare_line_ends};
use super::service::Service;
use crate::proxy::{self, Proxy};

/// Long enough for the task of each stream to have had a turn, in which it takes its request over.
pub const STREAMS_TURN: Duration = Duration::from_millis(5);

/// More than the kernel holds for a connection, and so a limit only on a client that is still sending.
const MAX_UNREAD: u64 = 16 << 20;

/// Reads the HTTP/1 requests that have already come on a connection that is ending. Purges are carried
/// out in their order, other requests are dropped, and nothing is written. The stream must be at the
/// start of a request.
pub async fn pipelined_purges<P: Proxy>(
    connection: &Rc<Connection>,
    proxy: &P,
    http: impl FnOnce() -> Builder,
) {
    if !has_more(connection) {
        return;
    }
    let service =
        Service { connection: connection.clone(), is_multiplexed: false, proxy: proxy.clone() };
    let purges_only = service_fn(|mut request: Request<Incoming>| {
        let service = &service;
        async move {
            let may_go_on =
                !request.headers().contains_key(UPGRADE) && request.method() != Method::CONNECT;
            let mut response = Response::new(Empty::<Bytes>::new());
            if proxy::is_broadcast_anywhere(&connection.worker.state(), request.method()) {
                let Ok(answer) = service.call(request).await;
                response.headers_mut().extend(
                    answer.headers().get(CONNECTION).map(|close| (CONNECTION, close.clone())),
                );
            } else if request.headers().contains_key(TRANSFER_ENCODING) {
                // The proxy has not checked its codings, so its end is in doubt.
                return Err("a request with a transfer coding");
            } else {
                while let Some(Ok(_)) = request.body_mut().frame().await {}
            }
            if may_go_on { Ok(response) } else { Err("what follows may not be HTTP") }
        }
    });
    let input_only = tokio::io::join(Arrived(connection).take(MAX_UNREAD), tokio::io::sink());
    let _ = http().serve_connection(TokioIo::new(input_only), purges_only).await;
}

fn has_more(connection: &Connection) -> bool {
    let mut stream = connection.stream.borrow_mut();
    at_once(|cx| stream.poll_read_ahead(cx));
    spare_line_ends(&stream.ahead) < stream.ahead.len()
}

/// What a client has sent so far. Where a read would have to wait, the input ends.
struct Arrived<'a>(&'a Connection);

impl AsyncRead for Arrived<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut stream = self.0.stream.borrow_mut();
        Poll::Ready(at_once(|cx| Pin::new(&mut *stream).poll_read(cx, buf)).unwrap_or(Ok(())))
    }
}

/// tokio makes a task that has done much wait even when there is input, unless it is told not to.
fn at_once<T>(poll: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Option<T> {
    unconstrained(poll_fn(poll)).now_or_never()
}

/// Hides the end of a connection's input from h2, and sets `has_ended` instead. Once that is set, every
/// request that had come has been handed over.
pub struct EndHidden<IO> {
    pub io: IO,
    pub has_ended: Rc<Cell<bool>>,
}

impl<IO: AsyncRead + Unpin> AsyncRead for EndHidden<IO> {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        if ready!(Pin::new(&mut self.io).poll_read(cx, buf)).is_ok() && buf.filled().len() > before
        {
            return Poll::Ready(Ok(()));
        }
        self.has_ended.set(true);
        Poll::Pending
    }
}
