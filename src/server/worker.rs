//! What the connections of one thread share.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::task::Waker;

use slab::Slab;

use crate::clock::Time;
use crate::fleet::{Fleet, LocalState, StateCache};

pub struct Worker {
    states: RefCell<StateCache>,
    stopping_since: Cell<Option<Time>>,
    /// The task of each connection, to be woken at shutdown.
    tasks: RefCell<Slab<Waker>>,
}

impl Worker {
    pub fn new(fleet: Arc<Fleet>) -> Self {
        let states = StateCache::new(fleet).into();
        Self { states, stopping_since: Cell::new(None), tasks: RefCell::default() }
    }

    #[inline]
    pub fn state(&self) -> LocalState {
        self.states.borrow_mut().get()
    }

    #[inline]
    pub fn stopping_since(&self) -> Option<Time> {
        self.stopping_since.get()
    }

    pub fn stop(&self) {
        self.stopping_since.set(Some(Time::now()));
        self.tasks.borrow().iter().for_each(|(_, task)| task.wake_by_ref());
    }

    /// Wakes this task at shutdown, unless the guard is dropped first. It costs nothing per poll.
    pub fn wake_at_shutdown(&self, task: Waker) -> impl Drop + '_ {
        struct Guard<'a>(&'a Worker, usize);

        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.tasks.borrow_mut().remove(self.1);
            }
        }

        Guard(self, self.tasks.borrow_mut().insert(task))
    }
}
