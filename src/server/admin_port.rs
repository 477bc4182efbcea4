//! The admin port's socket, from the start until a successor has it.

use std::io;
use std::net::TcpListener;
use std::rc::Rc;

use tokio::task::{JoinHandle, spawn_local};

use super::listen;
use crate::admin;
use crate::fleet::Control;

pub struct AdminPort {
    /// A second handle on the task's socket, so that we choose the moment at which it closes.
    listener: TcpListener,
    task: JoinHandle<()>,
}

impl AdminPort {
    pub fn serve(listener: TcpListener, control: &Rc<Control>) -> io::Result<Self> {
        let served = listener.try_clone()?.try_into()?;
        Ok(Self { listener, task: spawn_local(admin::serve(served, control.clone())) })
    }

    /// Connections that are open go on.
    pub fn close(self) {
        self.task.abort();
    }

    /// Closes the port if another process listens on it too. The only portable way to find that out
    /// is to close it and to bind it again without sharing, which takes some microseconds.
    pub async fn keep_if_unshared(self, control: &Rc<Control>) -> Option<Self> {
        let Self { listener, task } = self;
        task.abort();
        let _cancelled = task.await;
        let listener = listen::again_if_unshared(listener, &control.fleet.state.load().config);
        listener.and_then(|listener| Self::serve(listener, control)).ok()
    }
}
