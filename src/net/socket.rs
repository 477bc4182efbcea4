//! A TCP socket that shows its progress to whoever keeps its time-outs.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

/// The most that the kernel queues beyond what the peer has room for. Without it, megabytes sit
/// there for each slow peer, and its progress cannot be seen until they have gone.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 256 << 10;

pub struct Socket {
    tcp: TcpStream,
    wire: Rc<Wire>,
}

/// What the owner of a socket can see and set once hyper has the socket itself.
#[derive(Default)]
pub struct Wire {
    pub read: Cell<u64>,
    pub written: Cell<u64>,
    /// The last write could not go out.
    pub blocked: Cell<bool>,
    /// The most that one read returns.
    pub read_limit: Cell<Option<usize>>,
    /// Leave a failed write pending, so that the answer which the peer sent before it closed is read.
    pub read_first: Cell<bool>,
    /// Close with a reset: the only way to tell an HTTP/1.0 client that a body is incomplete.
    pub abort: Cell<bool>,
    /// Within `poll_once`: whether a read has come up empty.
    drained: Cell<Option<bool>>,
}

impl Wire {
    /// Wraps one poll of hyper, which asks for input again and again. Readiness cannot change while
    /// a task runs, so after one empty read the rest are answered without a look.
    #[inline]
    pub fn poll_once<T>(&self, poll: impl FnOnce() -> T) -> T {
        self.drained.set(Some(false));
        let polled = poll();
        self.drained.set(None);
        polled
    }
}

/// Sets the options of a connection, or of a listener, whose connections inherit them.
pub fn tune(socket: SockRef<'_>) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    socket.set_tcp_notsent_lowat(MAX_UNSENT)?;
    socket.set_tcp_nodelay(true)
}

impl Socket {
    pub fn new(tcp: TcpStream) -> Self {
        Self { tcp, wire: Rc::default() }
    }

    pub fn wire(&self) -> &Rc<Wire> {
        &self.wire
    }

    /// Uses `send` and `sendmsg`, which skip the file layer that `writev` goes through.
    fn poll_send(&self, cx: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let send = || match slices {
            [one] => SockRef::from(&self.tcp).send(one),
            _ => SockRef::from(&self.tcp).send_vectored(slices),
        };
        let would_block = |result: &io::Result<usize>| matches!(result, Err(e) if e.kind() == io::ErrorKind::WouldBlock);
        // The kernel reports room only once there is a lot. Trying regardless shows a slow peer's progress.
        if self.wire.blocked.get() {
            let result = send();
            if !would_block(&result) {
                return Poll::Ready(result);
            }
        }
        loop {
            ready!(self.tcp.poll_write_ready(cx))?;
            let result = self.tcp.try_io(Interest::WRITABLE, send);
            if !would_block(&result) {
                return Poll::Ready(result);
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.wire.abort.get() {
            let _ = SockRef::from(&self.tcp).set_linger(Some(std::time::Duration::ZERO));
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.wire.drained.get() == Some(true) {
            return Poll::Pending;
        }
        let before = buf.filled().len();
        let polled = match self.wire.read_limit.get().filter(|&limit| limit < buf.remaining()) {
            Some(limit) => Pin::new(&mut (&mut self.tcp).take(limit as u64)).poll_read(cx, buf),
            None => Pin::new(&mut self.tcp).poll_read(cx, buf),
        };
        self.wire.drained.update(|drained| drained.map(|_| polled.is_pending()));
        self.wire.read.update(|read| read + (buf.filled().len() - before) as u64);
        polled
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = match self.poll_send(cx, slices) {
            Poll::Ready(Err(_)) if self.wire.read_first.get() => Poll::Pending,
            result => result,
        };
        self.wire.blocked.set(result.is_pending());
        if let Poll::Ready(Ok(count)) = result {
            self.wire.written.update(|written| written + count as u64);
        }
        result
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}
