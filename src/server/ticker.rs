//! Gives a connection's activity the time, and the news of a shutdown.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use super::activity::{Action, Activity, Phase};
use super::worker::Worker;
use crate::clock::Time;
use crate::net::Alarm;

#[derive(Default)]
pub struct Ticker {
    alarm: Alarm,
    next_tick: Time,
}

impl Ticker {
    pub fn enter(&mut self, phase: Phase, activity: &RefCell<Activity>) {
        self.next_tick = activity.borrow_mut().enter(phase, Time::now());
    }

    /// Gives any action but `Wait`. Poll it after whatever can change the activity, and always from
    /// the same task.
    #[inline]
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        activity: &RefCell<Activity>,
        worker: &Worker,
    ) -> Poll<Action> {
        match worker.stopping_since() {
            // Every poll is a tick now, so that a new request is told at once to be the last.
            Some(since) => activity.borrow_mut().stop(since),
            None if self.alarm.is_set_for(self.next_tick) => return Poll::Pending,
            None => ready!(self.alarm.poll(cx, self.next_tick)),
        }
        loop {
            match activity.borrow_mut().tick(Time::now()) {
                Action::Wait(until) => self.next_tick = until,
                action => return Poll::Ready(action),
            }
            ready!(self.alarm.poll(cx, self.next_tick));
        }
    }

    /// Parks the connection, and waits for something. `None` if it is to be closed instead.
    pub fn while_parked<T>(
        &mut self,
        activity: &RefCell<Activity>,
        worker: &Worker,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> impl Future<Output = Option<T>> {
        self.enter(Phase::Parked, activity);
        poll_fn(move |cx| match poll(cx) {
            Poll::Ready(value) => Poll::Ready(Some(value)),
            Poll::Pending => self.poll(cx, activity, worker).map(|_| None),
        })
    }
}
