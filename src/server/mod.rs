//! Runs the proxy: listeners, workers, signals and shutdown.
//!
//! The thread that calls [`Server::start`] probes, resolves, reloads and serves the admin port. Each
//! worker is a thread with its own runtime and its own connections to backends.

mod accept;
mod activity;
mod bulk;
mod close;
mod connection;
mod file_watch;
mod handshake;
mod http1;
mod http2;
mod lifecycle;
mod listen;
mod listener;
mod request_body;
mod response_body;
mod service;
mod stream_watch;
mod threads;
mod ticker;
mod tunnel;
mod worker;

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

use crate::clock::Time;
use crate::fleet::{Checked, Control};
use crate::net::Task;
use crate::telemetry::ProcessMetrics;
use crate::{admin, proxy};
use threads::Workers;

/// The longest wait for the access log's last lines.
const LOG_FLUSH: Duration = Duration::from_secs(2);

pub struct Server {
    pub addresses: Vec<SocketAddr>,
    pub admin_address: Option<SocketAddr>,
    control: Rc<Control>,
    workers: Workers,
    admin: Option<Task>,
    signals: Signals,
    /// The files as they were when they were read.
    stamps: file_watch::Stamps,
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    /// Held so that a logrotate script written for nginx does not end the process.
    _user1: Signal,
}

impl Server {
    /// Needs a runtime that can spawn local tasks.
    pub async fn start(checked: Checked) -> Result<Self> {
        let signals = Signals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
            _user1: signal(SignalKind::user_defined1())?,
        };
        let stamps = file_watch::Stamps::of(checked.source.path.as_deref(), &checked.config);
        let descriptors = rlimit::increase_nofile_limit(u64::MAX)
            .context("cannot raise the limit on open files")?;
        let (listeners, admin) = listen::bind_all(&checked)?;
        let addresses = listeners
            .iter()
            .map(std::net::TcpListener::local_addr)
            .collect::<Result<Vec<_>, _>>()?;
        let admin_address = admin.as_ref().map(std::net::TcpListener::local_addr).transpose()?;

        let control = Control::start(
            checked,
            ProcessMetrics::new(&proxy::ErrorType::ALL.map(proxy::ErrorType::label))?,
        )
        .await?;
        let workers = Workers::start(&control.fleet, listeners, descriptors)
            .context("cannot start the workers")?;
        let admin = admin.map(tokio::net::TcpListener::from_std).transpose()?;
        let admin = admin.map(|listener| Task::spawn(admin::serve(listener, control.clone())));
        addresses.iter().for_each(|address| info!(%address, "listening"));
        admin_address.iter().for_each(|address| info!(%address, "admin listening"));
        info!(
            version = env!("CARGO_PKG_VERSION"),
            workers = workers.count(),
            descriptors,
            "started"
        );
        Ok(Self { addresses, admin_address, control, workers, admin, signals, stamps })
    }

    /// Serves until SIGTERM or SIGINT, and then until the open requests are done.
    pub async fn run(mut self, watch_file: bool) {
        let (control, Signals { terminate, interrupt, hangup, .. }) =
            (&self.control, &mut self.signals);
        let reloads = async {
            // Signals that come during a reload fold into one more, so the last change wins.
            while hangup.recv().await.is_some() {
                let _logged = control.reload().await;
            }
        };
        let mut stop_signal =
            async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
        tokio::select! {
            () = stop_signal() => {}
            () = reloads => {}
            () = file_watch::reload_on_change(control, self.stamps), if watch_file => {}
        }

        let state = control.fleet.state.load_full();
        control.fleet.stopping.store(true, Relaxed);
        info!(connections = state.metrics.connections.get(), "stopping");
        if state.config.reuse_port {
            // The port is the successor's now; our failing readiness must not be taken for its own.
            drop(self.admin.take());
        }
        let drained = async {
            self.workers.stop().await;
            until(|| state.metrics.connections.get() == 0, state.config.timeouts.shutdown.0).await;
        };
        tokio::select! { () = drained => {}, () = stop_signal() => {} }
        match state.metrics.connections.get() {
            0 => info!("stopped"),
            connections => warn!(connections, "stopped with connections still open"),
        }
        until(|| state.access_log.as_ref().is_none_or(|log| log.is_flushed()), LOG_FLUSH).await;
    }
}

async fn until(done: impl Fn() -> bool, limit: Duration) {
    let deadline = Time::now() + limit;
    while !done() && Time::now() < deadline {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
