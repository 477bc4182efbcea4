//! The signals that limpet acts on.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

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

impl Signals {
    pub fn new() -> io::Result<Self> {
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
