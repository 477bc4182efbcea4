//! Sends a large response body past hyper, so that the kernel can move it without a copy.
//!
//! hyper writes the head and is then dropped, as when a connection is parked. The body has a length,
//! so there is no framing to write.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http_body::Body;
use tokio::io::AsyncWrite;

use super::activity::Action;
use super::connection::{Connection, Open};
use super::ticker::Ticker;
use crate::net::{Event, KernelPipe, Observed, Observer};
use crate::proxy::Reply;

/// Below this, the further system calls cost more than the copies that they save.
pub const MIN_BYTES: u64 = 256 << 10;

/// After this many pieces, the worker's other connections get their turn.
const PIECES_A_TURN: usize = 4;

pub enum Ending {
    Whole,
    /// The backend broke off or the client left. The length shows the client that the body is cut.
    Broken,
    TimedOut(Action),
}

enum Piece {
    Copied(Bytes),
    Spliced(KernelPipe),
}

pub async fn run(connection: &Rc<Connection>, mut reply: Reply, ticker: &mut Ticker) -> Ending {
    let _open = Open::body(connection);
    let mut piece = None;
    poll_fn(|cx| {
        match poll_transfer(cx, connection, &mut reply, &mut piece) {
            Poll::Ready(Ok(())) => return Poll::Ready(Ending::Whole),
            Poll::Ready(Err(_)) => return Poll::Ready(Ending::Broken),
            Poll::Pending if connection.has_client_left(cx) => return Poll::Ready(Ending::Broken),
            Poll::Pending => {}
        }
        loop {
            match ready!(ticker.poll(cx, &connection.activity, &connection.worker)) {
                // The head has gone, so it is too late to tell the client.
                Action::Dismiss => {}
                action => return Poll::Ready(Ending::TimedOut(action)),
            }
        }
    })
    .await
}

fn poll_transfer(
    cx: &mut Context<'_>,
    connection: &Connection,
    reply: &mut Reply,
    held: &mut Option<Piece>,
) -> Poll<io::Result<()>> {
    for _ in 0..PIECES_A_TURN {
        let piece = match held {
            Some(piece) => piece,
            None if reply.is_end_stream() => return Poll::Ready(Ok(())),
            None => held.insert(ready!(poll_read(cx, reply))?),
        };
        ready!(poll_write(cx, connection, piece))?;
        *held = None;
    }
    cx.waker().wake_by_ref();
    Poll::Pending
}

fn poll_read(cx: &mut Context<'_>, reply: &mut Reply) -> Poll<io::Result<Piece>> {
    if let Some(mut pipe) = reply.can_splice_now().then(KernelPipe::acquire).flatten() {
        ready!(reply.poll_splice(cx, &mut pipe)).map_err(io::Error::other)?;
        return Poll::Ready(Ok(Piece::Spliced(pipe)));
    }
    let frame = ready!(Pin::new(reply).poll_frame(cx)).transpose().map_err(io::Error::other)?;
    let data = frame.and_then(|frame| frame.into_data().ok());
    Poll::Ready(data.map(Piece::Copied).ok_or_else(|| io::ErrorKind::UnexpectedEof.into()))
}

fn poll_write(
    cx: &mut Context<'_>,
    connection: &Connection,
    piece: &mut Piece,
) -> Poll<io::Result<()>> {
    match piece {
        Piece::Copied(data) => {
            while !data.is_empty() {
                let count = ready!(Pin::new(&mut Observed(connection)).poll_write(cx, data))?;
                data.advance(count);
            }
        }
        Piece::Spliced(pipe) => {
            let mut stream = connection.stream.borrow_mut();
            let socket = stream.plain_socket().ok_or(io::ErrorKind::Unsupported)?;
            while !pipe.is_empty() {
                let Poll::Ready(count) = pipe.poll_drain(cx, socket)? else {
                    connection.observe(Event::Blocked);
                    return Poll::Pending;
                };
                connection.observe(Event::Wrote(count));
            }
        }
    }
    Poll::Ready(Ok(()))
}
