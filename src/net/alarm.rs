//! One timer that serves many deadlines.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::time::{Sleep, sleep_until};

use crate::clock::Time;

/// Deadlines nearly always move later and are nearly never reached. So the timer is left alone
/// until it rings, and only then set to the deadline of the moment.
#[derive(Default)]
pub struct Alarm {
    sleep: Option<Pin<Box<Sleep>>>,
    set_for: Time,
}

impl Alarm {
    pub fn poll(&mut self, cx: &mut Context<'_>, deadline: Time) -> Poll<()> {
        let sleep = self.sleep.get_or_insert_with(|| {
            self.set_for = deadline;
            Box::pin(sleep_until(deadline.instant().into()))
        });
        if deadline >= self.set_for {
            ready!(sleep.as_mut().poll(cx));
            if deadline == self.set_for {
                return Poll::Ready(());
            }
        }
        self.set_for = deadline;
        sleep.as_mut().reset(deadline.instant().into());
        sleep.as_mut().poll(cx)
    }

    /// Whether a task that has polled the alarm, and whose waker never changes, can skip the poll.
    pub fn is_ticking(&self, deadline: Time) -> bool {
        deadline == self.set_for && self.sleep.as_ref().is_some_and(|sleep| !sleep.is_elapsed())
    }
}
