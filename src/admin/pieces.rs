//! Makes the admin port's reports piece by piece, away from the thread that probes.
//!
//! A report on 10,000 backends is tens of megabytes. Its next piece is made only when the client
//! has taken the one before, so it is never in memory as a whole, and a client that stops reading
//! keeps nobody else waiting.

use std::io;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use tokio::sync::Semaphore;

/// A piece ends with the first part that takes it past this size.
const PIECE_BYTES: usize = 256 << 10;

/// How many pieces are made at once. The others wait in the order in which they came.
static MAKERS: Semaphore = Semaphore::const_new(2);

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

/// A report's text in small parts, each of which is worked out when it is asked for.
pub type Parts = Box<dyn Iterator<Item = String> + Send>;

pub fn whole(text: impl Into<Bytes>) -> Body {
    Full::new(text.into()).map_err(|never| match never {}).boxed_unsync()
}

/// A report that fits into one piece has a length, and any other is sent in chunks.
pub async fn in_pieces(report: impl FnOnce() -> Parts + Send + 'static) -> io::Result<Body> {
    let (first, rest) = elsewhere(|| next_piece(report())).await?;
    if rest.is_none() {
        return Ok(whole(first));
    }
    let later = stream::try_unfold(rest, async |rest| match rest {
        Some(parts) => elsewhere(|| next_piece(parts)).await.map(Some),
        None => Ok(None),
    });
    let pieces = stream::iter([Ok(first)]).chain(later);
    Ok(StreamBody::new(pieces.map(|piece| piece.map(Frame::data))).boxed_unsync())
}

/// Does the work on another thread, when its turn comes.
pub async fn elsewhere<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let permit = MAKERS.acquire().await.map_err(io::Error::other)?;
    let done = tokio::task::spawn_blocking(move || {
        // The work keeps the permit, since it goes on even if the client hangs up.
        let _permit = permit;
        work()
    });
    Ok(done.await?)
}

/// Also gives the parts that are left, unless they have run out.
fn next_piece(mut parts: Parts) -> (Bytes, Option<Parts>) {
    let mut piece = String::new();
    while piece.len() < PIECE_BYTES {
        match parts.next() {
            Some(part) => piece.push_str(&part),
            None => return (piece.into(), None),
        }
    }
    (piece.into(), Some(parts))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::SeqCst;

    use super::*;

    #[tokio::test]
    async fn a_long_report_is_made_on_other_threads_and_only_as_fast_as_it_is_read() {
        let (made, caller) = (Arc::new(AtomicUsize::new(0)), std::thread::current().id());
        let counter = made.clone();
        let parts = (0..1000).map(move |_| {
            assert_ne!(std::thread::current().id(), caller);
            counter.fetch_add(1024, SeqCst);
            "x".repeat(1024)
        });
        let body = in_pieces(|| Box::new(parts)).await.unwrap();
        assert_eq!(made.load(SeqCst), PIECE_BYTES);
        assert_eq!(body.collect().await.unwrap().to_bytes().len(), 1000 * 1024);
    }
}
