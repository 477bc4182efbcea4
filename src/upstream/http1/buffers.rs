//! Memory for reads from backends.
//!
//! Few large reads make a big body cheap, but a client that stops reading holds on to whatever was
//! read for it. So each thread has a few large buffers, which a fast client gives back at once.
//! While slow clients hold them all, reads are small.

use std::cell::RefCell;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::AsyncReadExt;

use crate::net::Stream;

const LARGE: usize = 256 << 10;
const LARGE_BUFFERS: usize = 8;
const SMALL: usize = 32 << 10;

/// A read of up to this much is copied out, so that it does not hold a large buffer. The first buffer
/// is lent even for that, since a small response is nearly always written in the same turn.
const COPIED: usize = 16 << 10;

thread_local! {
    /// Each is free again when every piece that was split off it has been dropped.
    static BUFFERS: RefCell<Vec<BytesMut>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Copy)]
pub enum ReadSize {
    /// Enough for a head with a body of 64 KiB. The rest of a larger one may not need copying.
    Head = 72 << 10,
    Body = LARGE as isize,
}

/// Reads once, and holds no memory while it waits. Gives nothing at the end of the stream.
#[inline]
pub fn poll_read(
    stream: &mut Stream,
    cx: &mut Context<'_>,
    size: ReadSize,
) -> Poll<io::Result<Bytes>> {
    BUFFERS.with_borrow_mut(|buffers| {
        let mut small;
        let free = buffers.iter_mut().position(|buffer| buffer.try_reclaim(LARGE));
        let buffer = match free {
            Some(free) => &mut buffers[free],
            None if buffers.len() < LARGE_BUFFERS => {
                buffers.push_mut(BytesMut::with_capacity(LARGE))
            }
            None => {
                small = BytesMut::with_capacity(SMALL);
                &mut small
            }
        };
        let mut space = buffer.limit(size as usize);
        let count = ready!(pin!(stream.read_buf(&mut space)).poll(cx))?;
        if count > COPIED || (free == Some(0) && count > 0) {
            return Poll::Ready(Ok(buffer.split().freeze()));
        }
        let copy = Bytes::copy_from_slice(buffer);
        buffer.clear();
        Poll::Ready(Ok(copy))
    })
}
