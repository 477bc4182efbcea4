//! Lends a stream to code that wants to own it, such as hyper, and tells the owner what happens.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::ops::Deref;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Stream;

#[derive(Clone, Copy)]
pub enum Event {
    Read(usize),
    Wrote(usize),
    /// A write or flush has to wait for the peer.
    Blocked,
    /// Everything that was written has gone to the kernel.
    Flushed,
}

pub trait Observer {
    fn stream(&self) -> &RefCell<Stream>;
    fn observe(&self, event: Event);

    /// Whether the borrower's shutdown is only a flush, because the owner has more to do.
    fn keeps_open(&self) -> bool {
        false
    }
}

/// A pointer to an [`Observer`], which reads and writes as its stream does.
pub struct Observed<P>(pub P);

impl<P: Deref<Target: Observer>> Observed<P> {
    #[inline]
    fn poll_output<T>(
        &self,
        output: impl FnOnce(Pin<&mut Stream>) -> Poll<io::Result<T>>,
        event: impl FnOnce(&T) -> Event,
    ) -> Poll<io::Result<T>> {
        let mut stream = self.0.stream().borrow_mut();
        let before = stream.socket().written();
        let polled = output(Pin::new(&mut stream));
        match &polled {
            Poll::Ready(Ok(outcome)) => self.0.observe(event(outcome)),
            Poll::Ready(Err(_)) => {}
            Poll::Pending => {
                // TLS may have sent some of what it holds, without having room for more.
                if stream.socket().written() > before {
                    self.0.observe(Event::Wrote(0));
                }
                self.0.observe(Event::Blocked);
            }
        }
        polled
    }
}

impl<P: Deref<Target: Observer>> AsyncRead for Observed<P> {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut *self.0.stream().borrow_mut()).poll_read(cx, buf))?;
        self.0.observe(Event::Read(buf.filled().len() - before));
        Poll::Ready(Ok(()))
    }
}

impl<P: Deref<Target: Observer>> AsyncWrite for Observed<P> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    #[inline]
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_output(|stream| stream.poll_write_vectored(cx, slices), |&n| Event::Wrote(n))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_output(|stream| stream.poll_flush(cx), |()| Event::Flushed)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.0.keeps_open() {
            return self.poll_flush(cx);
        }
        self.poll_output(|stream| stream.poll_shutdown(cx), |()| Event::Flushed)
    }
}
