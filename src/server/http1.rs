//! Serves HTTP/1.0 and 1.1 on a connection until it closes or goes quiet.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Poll, ready};

use hyper::server::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tracing::debug;

use super::connection::Session;
use super::watchdog::Watchdog;
use super::{close, tunnel};
use crate::net::{Alarm, KeepOpen, Stream};
use crate::proxy::Proxy;

/// What hyper may queue for a client, and its largest read from one.
const BUFFER: usize = 64 << 10;

enum End {
    Quiet,
    Stalled,
    Finished(hyper::Result<()>),
}

/// Returns the stream if it is to be parked, with any part of a head that has come.
pub async fn serve<P: Proxy>(
    stream: Stream,
    session: &Session<P>,
    alarm: &mut Alarm,
) -> Option<Stream> {
    let Session { client, worker, .. } = session;
    let mut connection = {
        let config = &worker.state().config;
        let head_bytes = *config.limits.header_bytes as usize;
        Builder::new()
            .header_read_timeout(None)
            .max_headers(*config.limits.header_fields as usize)
            .max_header_size(head_bytes)
            .max_buf_size(head_bytes.max(BUFFER))
            .preserve_header_case(config.preserve_header_case)
            .serve_connection(TokioIo::new(KeepOpen(stream)), session.clone())
    };
    let mut watchdog = Watchdog::new(client, worker, alarm);
    let mut closing = false;
    let end = poll_fn(|cx| {
        loop {
            if let Poll::Ready(result) =
                client.wire.poll_once(|| Pin::new(&mut connection).poll(cx))
            {
                return Poll::Ready(End::Finished(result));
            }
            if worker.stopping_since.get().is_some()
                && client.is_busy()
                && !std::mem::replace(&mut closing, true)
            {
                Pin::new(&mut connection).graceful_shutdown();
                continue;
            }
            let reading = ready!(watchdog.poll(cx));
            if reading.stalled {
                return Poll::Ready(End::Stalled);
            } else if !reading.idle.is_zero() && reading.flushed {
                return Poll::Ready(End::Quiet);
            }
        }
    })
    .await;

    let parts = connection.into_parts();
    let mut stream = parts.io.into_inner().0;
    stream.unread(&parts.read_buf);
    drop(parts.read_buf);
    match (end, client.tunnel.take()) {
        (End::Quiet, _) => return Some(stream),
        (End::Stalled, _) => client.wire.abort.set(true),
        (End::Finished(Ok(())), Some(tunnel)) => {
            Box::pin(tunnel::run(stream, *tunnel, client, watchdog)).await
        }
        (End::Finished(Err(cause)), _) if !cause.is_parse() => {
            debug!(peer = %client.peer, %cause, "connection failed")
        }
        (End::Finished(result), _) => {
            let more_may_come =
                result.is_err() || client.uploader.unfinished.get() > 0 || !stream.ahead.is_empty();
            // A small response has left by now; part of a large one may still be in the kernel.
            if more_may_come || client.wire.written.get() > BUFFER as u64 {
                close::lingering(stream).await;
            } else {
                close::at_once(stream);
            }
        }
    }
    None
}
