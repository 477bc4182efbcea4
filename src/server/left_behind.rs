//! Carries out the purges that a client had sent whole before it left.
//!
//! Senders of purges often write several and close without reading. hyper stops as soon as it sees
//! that the client has gone, and would drop the requests that it has not yet handed over.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop::unconstrained;

use super::connection::{Connection, Leftover, spare_line_ends};
use super::service::Service;
use crate::net::Observed;
use crate::proxy::{self, Proxy};

/// Long enough for the task of each stream to have had a turn, in which it takes its request over.
pub const STREAMS_TURN: Duration = Duration::from_millis(5);

/// Whether hyper gave up because the client had closed the connection.
pub fn is_departure(error: &hyper::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset};
    let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref());
    cause.is_some_and(|cause: &io::Error| matches!(cause.kind(), BrokenPipe | ConnectionReset))
}

/// Reads the HTTP/1 requests that are left on a connection whose client has gone. Purges are carried
/// out in their order, other requests are dropped, and nothing is written.
pub async fn pipelined_purges<P: Proxy>(connection: &Rc<Connection>, proxy: &P, http: Builder) {
    // Otherwise what is left begins inside a body.
    if connection.sequence.leftover() != Leftover::None || !has_more(connection).await {
        return;
    }
    let service =
        Service { connection: connection.clone(), is_multiplexed: false, proxy: proxy.clone() };
    let purges_only = service_fn(|mut request: Request<Incoming>| {
        let service = &service;
        async move {
            if proxy::is_broadcast_anywhere(&connection.worker.state(), request.method()) {
                let _ = service.call(request).await;
            } else {
                while let Some(Ok(_)) = request.body_mut().frame().await {}
            }
            Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new()))
        }
    });
    let input_only = tokio::io::join(Observed(connection.clone()), tokio::io::sink());
    let _ = http.serve_connection(TokioIo::new(input_only), purges_only).await;
}

async fn has_more(connection: &Connection) -> bool {
    unconstrained(poll_fn(|cx| {
        let mut stream = connection.stream.borrow_mut();
        let _ = stream.poll_read_ahead(cx);
        Poll::Ready(spare_line_ends(&stream.ahead) < stream.ahead.len())
    }))
    .await
}

/// Hides the end of a connection from h2, and sets `has_ended` instead. Once that is set, every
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

/// A write that fails counts as done. Reading goes on, and soon finds the end.
impl<IO: AsyncWrite + Unpin> AsyncWrite for EndHidden<IO> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    #[inline]
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.io).poll_write_vectored(cx, slices));
        Poll::Ready(written.or_else(|_| Ok(slices.iter().map(|slice| slice.len()).sum())))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx).map(|_| Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
