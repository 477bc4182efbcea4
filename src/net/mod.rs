//! Sockets, TLS and timers that the client side and the backend side share.
//!
//! A connection lives on one thread, so what it shares is `Rc` and `Cell`, not atomics.

mod alarm;
mod observed;
mod socket;
mod splice;
mod stream;
pub mod tls;

pub use alarm::Alarm;
pub use observed::{Event, Observed, Observer};
pub use socket::{Socket, tune};
pub use splice::KernelPipe;
pub use stream::Stream;

/// A task on this thread that ends when its owner drops it.
pub struct Task(tokio::task::JoinHandle<()>);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + 'static) -> Self {
        Self(tokio::task::spawn_local(work))
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// `ENFILE` or `EMFILE`, which have these numbers on every Unix and no `io::ErrorKind`.
pub fn is_out_of_descriptors(error: &std::io::Error) -> bool {
    matches!(error.raw_os_error(), Some(23 | 24))
}

/// A TCP connect fails with the same error when the ports have run out as when the machine has no
/// address to send from, as with IPv6 turned off. Connecting a UDP socket tells which: it needs such
/// an address and no TCP port, and it sends nothing.
pub fn has_no_address_for(destination: std::net::SocketAddr) -> bool {
    use socket2::{Domain, Socket, Type};
    Socket::new(Domain::for_address(destination), Type::DGRAM, None).is_ok_and(|socket| {
        let refusal = socket.connect(&destination.into()).err();
        refusal.is_some_and(|error| error.kind() == std::io::ErrorKind::AddrNotAvailable)
    })
}

/// A runtime for this thread alone, whose tasks need not be `Send`.
pub fn local_runtime() -> std::io::Result<tokio::runtime::LocalRuntime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build_local(tokio::runtime::LocalOptions::default())
}
