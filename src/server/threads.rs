//! The threads that serve clients.

use std::io;
use std::net::TcpListener;
use std::num::NonZero;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;

use super::accept::{Accepted, Acceptor, Inbox};
use super::lifecycle;
use super::worker::Worker;
use crate::clock::Time;
use crate::fleet::Fleet;
use crate::net::local_runtime;
use crate::proxy::{self, Outbound};

const SWEEP_EVERY: Duration = Duration::from_millis(250);

pub struct Workers {
    count: usize,
    stop: watch::Sender<bool>,
    /// Closes once every listener has.
    accepting: mpsc::Receiver<()>,
}

impl Workers {
    /// The first worker also accepts, for all of them.
    pub fn start(
        fleet: &Arc<Fleet>,
        listeners: Vec<TcpListener>,
        descriptors: u64,
    ) -> io::Result<Self> {
        let cpus = || std::thread::available_parallelism().map_or(1, NonZero::get);
        let count = fleet.state.load().config.workers.0.map_or_else(cpus, |count| count as usize);
        let (inboxes, receivers): (Vec<_>, Vec<_>) = (0..count).map(|_| Inbox::new()).unzip();
        let (stop, stopped) = watch::channel(false);
        let (alive, accepting) = mpsc::channel(1);
        let mut acceptor = Some(Acceptor { listeners, inboxes, descriptors, _alive: alive });
        for (number, inbox) in receivers.into_iter().enumerate() {
            let (fleet, stopped, acceptor) = (fleet.clone(), stopped.clone(), acceptor.take());
            let (report, started) = std::sync::mpsc::channel();
            std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                match local_runtime() {
                    Ok(runtime) => {
                        drop(report);
                        runtime.block_on(work(fleet, inbox, acceptor, stopped));
                    }
                    Err(cause) => drop(report.send(cause)),
                }
            })?;
            if let Ok(cause) = started.recv() {
                return Err(cause);
            }
        }
        Ok(Self { count, stop, accepting })
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Closes the listeners and tells every connection to finish.
    pub async fn stop(&mut self) {
        self.stop.send_replace(true);
        self.accepting.recv().await;
    }
}

async fn work(
    fleet: Arc<Fleet>,
    mut inbox: mpsc::UnboundedReceiver<Accepted>,
    acceptor: Option<Acceptor>,
    mut stopped: watch::Receiver<bool>,
) {
    let worker = Rc::new(Worker::new(fleet));
    let outbound = Rc::new(Outbound::default());
    let (proxy, owner) = (proxy::stack(outbound.clone()), worker.clone());
    let serve =
        move |accepted| drop(spawn_local(lifecycle::serve(accepted, owner.clone(), proxy.clone())));
    if let Some(acceptor) = acceptor {
        spawn_local(acceptor.run(worker.clone(), serve.clone(), stopped.clone()));
    }
    let mut sweeps = tokio::time::interval(SWEEP_EVERY);
    loop {
        tokio::select! {
            Some(accepted) = inbox.recv() => serve(accepted),
            Ok(()) = stopped.changed() => worker.stop(),
            _ = sweeps.tick() => {
                // Looking at the state also lets go of an old one, on a worker that has no requests.
                worker.state();
                outbound.sweep(Time::now());
            }
        }
    }
}
