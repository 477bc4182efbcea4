//! Moves bytes from one plain socket to another inside the kernel, without copying them.
//!
//! The bytes pass through a pipe, which a transfer holds only while it has bytes in it. The process
//! has few pipes, so slow clients cannot use up descriptors or the kernel's memory. When none is
//! free, or on a system other than Linux, the caller copies as usual.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};

use super::socket::Socket;

/// Together they take a quarter of the 64 MiB that Linux allows a user's pipes by default.
const MAX_PIPES: usize = 64;
const PIPE_BYTES: usize = 256 << 10;

static PIPES: Mutex<Pipes> = Mutex::new(Pipes { spare: Vec::new(), open: 0 });

struct Pipes {
    /// All are empty.
    spare: Vec<Ends>,
    open: usize,
}

struct Ends {
    exit: OwnedFd,
    entry: OwnedFd,
}

/// Call `poll_fill` once, and then `poll_drain` until it `is_empty`.
pub struct KernelPipe {
    /// `None` only while it is being dropped.
    ends: Option<Ends>,
    held: usize,
}

impl KernelPipe {
    pub fn acquire() -> Option<Self> {
        let mut pipes = lock();
        if pipes.spare.is_empty() && pipes.open < MAX_PIPES {
            pipes.spare.push(open().ok()?);
            pipes.open += 1;
        }
        pipes.spare.pop().map(|ends| Self { ends: Some(ends), held: 0 })
    }

    pub fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// Takes at most `limit` bytes. Gives 0 at the end of the stream.
    pub fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        source: &Socket,
        limit: u64,
    ) -> Poll<io::Result<usize>> {
        // With bytes in the pipe, "would block" could mean that it is full.
        debug_assert!(self.is_empty());
        let entry = self.ends()?.entry.as_fd();
        let limit = limit.min(PIPE_BYTES as u64) as usize;
        self.held = ready!(source.poll_read_with(cx, |source| splice(source, entry, limit)))?;
        Poll::Ready(Ok(self.held))
    }

    pub fn poll_drain(
        &mut self,
        cx: &mut Context<'_>,
        sink: &mut Socket,
    ) -> Poll<io::Result<usize>> {
        let exit = self.ends()?.exit.as_fd();
        let count = ready!(sink.poll_write_with(cx, |sink| splice(exit, sink, self.held)))?;
        self.held -= count;
        Poll::Ready(Ok(count))
    }

    fn ends(&self) -> io::Result<&Ends> {
        self.ends.as_ref().ok_or_else(|| io::ErrorKind::BrokenPipe.into())
    }
}

impl Drop for KernelPipe {
    /// One that still holds part of a response is closed, or those bytes would reach another client.
    fn drop(&mut self) {
        match self.ends.take().filter(|_| self.is_empty()) {
            Some(ends) => lock().spare.push(ends),
            None => lock().open -= 1,
        }
    }
}

fn lock() -> MutexGuard<'static, Pipes> {
    PIPES.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(target_os = "linux")]
fn open() -> io::Result<Ends> {
    use rustix::pipe::{PipeFlags, fcntl_setpipe_size, pipe_with};
    let (exit, entry) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
    // Through a pipe of the usual size, splicing is slower than copying.
    fcntl_setpipe_size(&entry, PIPE_BYTES)?;
    Ok(Ends { exit, entry })
}

#[cfg(target_os = "linux")]
fn splice(from: BorrowedFd<'_>, to: BorrowedFd<'_>, limit: usize) -> io::Result<usize> {
    Ok(rustix::pipe::splice(from, None, to, None, limit, rustix::pipe::SpliceFlags::NONBLOCK)?)
}

#[cfg(not(target_os = "linux"))]
fn open() -> io::Result<Ends> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(not(target_os = "linux"))]
fn splice(_: BorrowedFd<'_>, _: BorrowedFd<'_>, _: usize) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}
