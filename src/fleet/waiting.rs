//! The requests of one worker that are waiting for the head of a response.
//!
//! A sweep over them finds backends that have gone silent, and wakes the requests whose backend has
//! been taken out. So a request needs no timer of its own for either.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Waker};

use slab::Slab;

use super::Backend;
use super::ejection::suspect_if_silent;
use crate::clock::Time;

#[derive(Default)]
pub struct Waiting(RefCell<Slab<Waiter>>);

struct Waiter {
    backend: Arc<Backend>,
    since: Time,
    task: Waker,
}

/// A request's entry among the waiting.
struct Entry<'a> {
    waiting: &'a Waiting,
    slot: Option<usize>,
}

impl Waiting {
    /// Gives what `response` does, or `None` once the backend is down or ejected and the request
    /// `may_move_on`.
    #[inline]
    pub fn wait<'a, F: Future>(
        &'a self,
        backend: &'a Arc<Backend>,
        since: Time,
        mut response: Pin<&'a mut F>,
        may_move_on: impl Fn(Time) -> bool + 'a,
    ) -> impl Future<Output = Option<F::Output>> + 'a {
        let mut entry = Entry { waiting: self, slot: None };
        poll_fn(move |cx| {
            if let Poll::Ready(outcome) = response.as_mut().poll(cx) {
                entry.remove();
                return Poll::Ready(Some(outcome));
            }
            let Some(slot) = entry.slot else {
                let waiter = Waiter { backend: backend.clone(), since, task: cx.waker().clone() };
                entry.slot = Some(self.0.borrow_mut().insert(waiter));
                return Poll::Pending;
            };
            let now = Time::now();
            if backend.is_out(now) && may_move_on(now) {
                entry.remove();
                return Poll::Ready(None);
            }
            self.0.borrow_mut()[slot].task.clone_from(cx.waker());
            Poll::Pending
        })
    }

    /// Called several times a second.
    pub fn sweep(&self, now: Time) {
        let mut waiters = self.0.borrow_mut();
        for (_, Waiter { backend, since, task }) in waiters.iter() {
            if backend.is_out(now) {
                task.wake_by_ref();
            } else {
                suspect_if_silent(backend, *since, now);
            }
        }
        // A sweep reads every slot that a burst of requests has ever needed.
        waiters.shrink_to_fit();
    }
}

impl Entry<'_> {
    #[inline]
    fn remove(&mut self) -> Option<Waiter> {
        Some(self.waiting.0.borrow_mut().remove(self.slot.take()?))
    }
}

impl Drop for Entry<'_> {
    /// An entry that is still there belongs to a client that has left. If every client is that
    /// impatient, no request ever waits long, so any silence of the backend counts.
    #[inline]
    fn drop(&mut self) {
        if let Some(waiter) = self.remove() {
            suspect_if_silent(&waiter.backend, Time::ZERO, Time::now());
        }
    }
}
