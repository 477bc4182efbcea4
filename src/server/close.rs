//! Ends a client's connection without losing what was sent on it.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::net::Stream;

const LINGER_SILENCE: Duration = Duration::from_secs(2);
const LINGER_TOTAL: Duration = Duration::from_secs(30);

/// Sends TLS's closing alert if there is room for it.
pub fn at_once(mut stream: Stream) {
    if stream.is_tls() {
        let _ = Pin::new(&mut stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
    }
}

/// Closing a socket that has unread input resets it, and the client may then lose the response. So
/// input is discarded first, until the client closes or falls silent.
pub async fn lingering(mut stream: Stream) {
    let drain = async {
        // HTTP/2 has already shut its side down.
        let _ = stream.shutdown().await;
        while let Ok(Ok(1..)) =
            timeout(LINGER_SILENCE, poll_fn(|cx| stream.poll_read_ahead(cx))).await
        {
            stream.ahead.clear();
        }
    };
    let _ = timeout(LINGER_TOTAL, drain).await;
}
