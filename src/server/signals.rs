//! The signals that limpet acts on.

use std::io;
use std::thread::JoinHandle;

use tokio::runtime::Handle;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;

/// A signal that comes while nobody waits for it is kept.
pub struct Signals {
    pub stop: StopSignals,
    pub hangup: Signal,
    /// Held so that a logrotate script written for nginx does not end the process.
    _user1: Signal,
}

/// SIGTERM and SIGINT, which mean the same.
pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

/// From its creation until the ports listen, SIGTERM and SIGINT end the process at once, since
/// there is no client to wait for. A thread of its own sees to that, because a start can block on a
/// file or on the system's resolver. The signals' default action would not do: process 1 of a
/// container has none.
pub struct Startup {
    signals: Signals,
    unfinished: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Startup {
    /// `main` is the runtime on which the server will run.
    pub fn begin(main: &Handle) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let mut stop = {
            let _context = runtime.enter();
            StopSignals::new()?
        };
        let (unfinished, finished) = oneshot::channel();
        let thread = std::thread::Builder::new().name("startup".into()).spawn(move || {
            runtime.block_on(async {
                tokio::select! { _ = finished => {}, () = stop.next() => std::process::exit(0) }
            })
        })?;
        let _context = main.enter();
        Ok(Self { signals: Signals::new()?, unfinished, thread })
    }

    pub(super) fn finish(self) -> Signals {
        drop(self.unfinished);
        let _ended = self.thread.join();
        self.signals
    }
}

impl Signals {
    fn new() -> io::Result<Self> {
        Ok(Self {
            stop: StopSignals::new()?,
            hangup: signal(SignalKind::hangup())?,
            _user1: signal(SignalKind::user_defined1())?,
        })
    }
}

impl StopSignals {
    fn new() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    pub async fn next(&mut self) {
        tokio::select! { _ = self.terminate.recv() => {}, _ = self.interrupt.recv() => {} }
    }
}
