//! Ends a client's connection without losing what was sent on it.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::io::AsyncWrite;
use tokio::time::timeout;

use super::connection::Connection;
use super::ticker::Ticker;
use crate::net::Stream;

const DISCARD_SILENCE: Duration = Duration::from_secs(2);
const DISCARD_TOTAL: Duration = Duration::from_secs(30);

/// Sends TLS's closing alert if there is room for it.
pub fn at_once(stream: &RefCell<Stream>) {
    let mut stream = stream.borrow_mut();
    if stream.is_tls() {
        let _ = Pin::new(&mut *stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
    }
}

/// Closing a socket that has unread input resets it, and the client may then lose the response. So
/// input is discarded first, until the client closes or falls silent.
pub async fn lingering(stream: &RefCell<Stream>) {
    let mut is_shut_down = false;
    discard(async || {
        if !std::mem::replace(&mut is_shut_down, true) {
            // HTTP/2 has already shut its side down, so this may fail.
            let _ = poll_fn(|cx| Pin::new(&mut *stream.borrow_mut()).poll_shutdown(cx)).await;
        }
        stream.borrow_mut().ahead.clear();
        matches!(poll_fn(|cx| stream.borrow_mut().poll_read_ahead(cx)).await, Ok(1..))
    })
    .await;
}

/// Closes a connection whose last response has been written.
///
/// A slow client may need far longer than [`lingering`] allows to read what the kernel still holds.
/// An age limit must not cost it that, so a retired connection waits for the client's close as long
/// as it would have waited for another request.
pub async fn in_good_order(connection: &Connection, ticker: &mut Ticker) {
    let Connection { stream, activity, worker, .. } = connection;
    if !activity.borrow().is_retired() || worker.stopping_since().is_some() {
        return lingering(stream).await;
    }
    let mut is_shut_down = false;
    let closed = ticker.while_parked(activity, worker, |cx| {
        let mut stream = stream.borrow_mut();
        is_shut_down = is_shut_down || Pin::new(&mut *stream).poll_shutdown(cx).is_ready();
        loop {
            stream.ahead.clear();
            if !matches!(ready!(stream.poll_read_ahead(cx)), Ok(1..)) {
                return Poll::Ready(());
            }
        }
    });
    closed.await;
}

/// Throws input away for a bounded time. `read` takes some, and says whether more may come.
pub async fn discard(mut read: impl AsyncFnMut() -> bool) {
    let until_silent = async { while timeout(DISCARD_SILENCE, read()).await == Ok(true) {} };
    let _ = timeout(DISCARD_TOTAL, until_silent).await;
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn discarding_ends_with_the_input_after_a_silence_or_at_its_limit() {
        for (pause, more_may_come, seconds) in [(1, false, 1), (5, true, 2), (1, true, 30)] {
            let start = Instant::now();
            discard(async || {
                sleep(Duration::from_secs(pause)).await;
                more_may_come
            })
            .await;
            assert_eq!(start.elapsed().as_secs(), seconds);
        }
    }
}
