//! A connection, with or without TLS, that can take back bytes which were read too early.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::task::coop::unconstrained;
use tokio_rustls::TlsStream;

use super::Socket;

/// The most that TLS holds for a peer that is not reading: two records.
const MAX_TLS_UNSENT: usize = 32 << 10;

pub struct Stream {
    /// Returned by the next reads, before anything more from the transport.
    pub ahead: Bytes,
    transport: Transport,
}

enum Transport {
    Plain(Socket),
    Tls(Box<TlsStream<Stream>>),
}

macro_rules! on_transport {
    ($stream:expr, $method:ident($($argument:expr),*)) => {
        match &mut $stream.transport {
            Transport::Plain(socket) => Pin::new(socket).$method($($argument),*),
            Transport::Tls(tls) => Pin::new(&mut **tls).$method($($argument),*),
        }
    };
}

impl Stream {
    pub fn plain(socket: Socket) -> Self {
        Self { ahead: Bytes::new(), transport: Transport::Plain(socket) }
    }

    pub fn tls(tls: impl Into<TlsStream<Self>>) -> Self {
        let mut tls = Box::new(tls.into());
        match &mut *tls {
            TlsStream::Client(tls) => tls.get_mut().1.set_buffer_limit(Some(MAX_TLS_UNSENT)),
            TlsStream::Server(tls) => tls.get_mut().1.set_buffer_limit(Some(MAX_TLS_UNSENT)),
        }
        Self { ahead: Bytes::new(), transport: Transport::Tls(tls) }
    }

    #[inline]
    pub fn socket(&self) -> &Socket {
        let mut stream = self;
        loop {
            match &stream.transport {
                Transport::Plain(socket) => return socket,
                Transport::Tls(tls) => stream = tls.get_ref().0,
            }
        }
    }

    /// The socket, if bytes pass through it as they are.
    pub fn plain_socket(&mut self) -> Option<&mut Socket> {
        match &mut self.transport {
            Transport::Plain(socket) => Some(socket),
            Transport::Tls(_) => None,
        }
    }

    /// Whether neither data nor a close has come. If something has, the stream is of no more use.
    #[inline]
    pub fn is_silent(&mut self) -> bool {
        match &mut self.transport {
            _ if !self.ahead.is_empty() => false,
            Transport::Plain(socket) => socket.is_silent(),
            // Only TLS can tell data from its own messages, such as a session ticket.
            Transport::Tls(tls) => pin!(unconstrained(tls.read_u8()))
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_pending(),
        }
    }

    pub fn is_tls(&self) -> bool {
        matches!(self.transport, Transport::Tls(_))
    }

    pub fn negotiated_http2(&self) -> bool {
        matches!(&self.transport, Transport::Tls(tls) if tls.get_ref().1.alpn_protocol() == Some(b"h2"))
    }

    /// Adds to `ahead`, holding no buffer while it waits. Gives 0 at the end of the stream.
    pub fn poll_read_ahead(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let mut space = [MaybeUninit::uninit(); 8192];
        let mut buf = ReadBuf::uninit(&mut space);
        ready!(on_transport!(self, poll_read(cx, &mut buf)))?;
        self.ahead = [&self.ahead, buf.filled()].concat().into();
        Poll::Ready(Ok(buf.filled().len()))
    }

    /// Puts back what was read and not used. It is copied, so that the reader's buffer can be freed.
    pub fn unread(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.ahead = [bytes, &self.ahead].concat().into();
        }
    }
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.ahead.is_empty() {
            return on_transport!(self, poll_read(cx, buf));
        }
        let count = self.ahead.len().min(buf.remaining());
        buf.put_slice(&self.ahead[..count]);
        self.ahead.advance(count);
        if self.ahead.is_empty() {
            // Even an empty slice holds on to its memory.
            self.ahead = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        on_transport!(self, poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_transport!(self, poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_transport!(self, poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_transport!(self, poll_shutdown(cx))
    }
}
