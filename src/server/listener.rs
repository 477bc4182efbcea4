//! A listening socket that gives connections which belong to no thread's runtime yet.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::task::{Context, Poll, ready};

use rustix::event::{PollFd, PollFlags, Timespec};
use socket2::SockRef;
use tokio::io::Interest;

/// tokio's own listener ends each batch with an `accept` in vain, for which the kernel builds a whole
/// socket, and it does not let a caller manage its readiness. Its stream type does, so that holds
/// the descriptor.
pub struct Listener(tokio::net::TcpStream);

impl Listener {
    pub fn new(listener: TcpListener) -> io::Result<Self> {
        TcpStream::from(OwnedFd::from(listener)).try_into().map(Self)
    }

    pub fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        loop {
            ready!(self.0.poll_read_ready(cx))?;
            let mut accepted = None;
            // To tokio, "would block" means that it should wait for the next connection.
            let _ = self.0.try_io(Interest::READABLE, || {
                accepted = Some(self.accept()).filter(|result| !would_block(result));
                let may_have_more = accepted.is_some() && !self.is_queue_empty();
                may_have_more.then_some(()).ok_or_else(|| io::ErrorKind::WouldBlock.into())
            });
            if let Some(accepted) = accepted {
                return Poll::Ready(accepted);
            }
        }
    }

    /// Neither this nor the stream that it gives blocks.
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let listener = SockRef::from(&self.0);
        #[cfg(target_os = "linux")]
        let (socket, peer) =
            listener.accept4(socket2::Type::from(0).nonblocking().cloexec().into())?;
        #[cfg(not(target_os = "linux"))]
        let (socket, peer) = listener.accept()?;
        #[cfg(not(target_os = "linux"))]
        socket.set_nonblocking(true)?;
        Ok((socket.into(), peer.as_socket().ok_or(io::ErrorKind::ConnectionAborted)?))
    }

    fn is_queue_empty(&self) -> bool {
        let sockets = &mut [PollFd::new(&self.0, PollFlags::IN)];
        rustix::event::poll(sockets, Some(&Timespec::default())) == Ok(0)
    }
}

fn would_block<T>(result: &io::Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}
