//! A TCP socket that shows even a slow peer's progress.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

/// The most that the kernel queues beyond what the peer has room for. Without it, megabytes sit
/// there for each slow peer, and its progress cannot be seen until they have gone.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 256 << 10;

pub struct Socket {
    tcp: TcpStream,
    written: u64,
    ignores_write_errors: Cell<bool>,
}

/// Sets the options of a connection, or of a listener, whose connections inherit them.
pub fn tune(socket: SockRef<'_>) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    socket.set_tcp_notsent_lowat(MAX_UNSENT)?;
    socket.set_tcp_nodelay(true)
}

impl Socket {
    pub fn new(tcp: TcpStream) -> Self {
        Self { tcp, written: 0, ignores_write_errors: Cell::new(false) }
    }

    /// The bytes that the kernel has taken so far.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// A reset tells the peer that what it got is incomplete. The kernel remembers the choice, so it
    /// holds even if the process is killed.
    pub fn reset_on_close(&self, reset: bool) {
        // This fails only on a socket that is already broken.
        let _ = SockRef::from(&self.tcp).set_linger(reset.then_some(Duration::ZERO));
    }

    /// While this is set, a write that fails counts as done. What the peer had sent can still be read.
    pub fn ignore_write_errors(&self, ignore: bool) {
        self.ignores_write_errors.set(ignore);
    }

    pub fn keep_alive(&self, settings: &TcpKeepalive) -> io::Result<()> {
        SockRef::from(&self.tcp).set_tcp_keepalive(settings)
    }

    /// Whether neither a byte nor a close has come. It consumes a byte that has.
    #[inline]
    pub fn is_silent(&self) -> bool {
        self.tcp.try_read(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    pub(super) fn poll_read_with(
        &self,
        cx: &mut Context<'_>,
        read: impl Fn(BorrowedFd<'_>) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.tcp.poll_read_ready(cx))?;
            match self.tcp.try_io(Interest::READABLE, || read(self.tcp.as_fd())) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }

    /// Tries first and asks about readiness afterwards. The kernel reports room only once there is
    /// a lot, so a peer that reads slowly would otherwise seem not to read at all.
    #[inline]
    pub(super) fn poll_write_with(
        &mut self,
        cx: &mut Context<'_>,
        write: impl Fn(BorrowedFd<'_>) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            match write(self.tcp.as_fd()) {
                Ok(count) => {
                    self.written += count as u64;
                    return Poll::Ready(Ok(count));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    // Passing the error through tokio makes it forget that the socket was writable.
                    let _ = self.tcp.try_io(Interest::WRITABLE, || Err::<(), _>(error));
                    ready!(self.tcp.poll_write_ready(cx))?;
                }
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_read(cx, buf)
    }
}

impl AsyncWrite for Socket {
    #[inline]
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
        // `send` and `sendmsg` skip the file layer that `writev` goes through.
        let written = self.poll_write_with(cx, |socket| match slices {
            [one] => SockRef::from(&socket).send(one),
            _ => SockRef::from(&socket).send_vectored(slices),
        });
        match written {
            Poll::Ready(Err(_)) if self.ignores_write_errors.get() => {
                Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()))
            }
            written => written,
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}
