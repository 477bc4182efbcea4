//! One timer that serves many deadlines.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::task::coop::unconstrained;
use tokio::time::{Sleep, sleep_until};

use crate::clock::Time;

/// Deadlines nearly always move later and are nearly never reached. So the timer is left alone
/// until it rings, and only then set to the deadline of the moment.
#[derive(Default)]
pub struct Alarm(Option<Timer>);

struct Timer {
    sleep: Pin<Box<Sleep>>,
    set_for: Time,
}

impl Alarm {
    #[inline]
    pub fn poll(&mut self, cx: &mut Context<'_>, deadline: Time) -> Poll<()> {
        let timer = self.0.get_or_insert_with(|| Timer {
            sleep: Box::pin(sleep_until(deadline.instant().into())),
            set_for: deadline,
        });
        if deadline >= timer.set_for {
            ready!(timer.poll(cx));
            if deadline == timer.set_for {
                return Poll::Ready(());
            }
        }
        timer.set_for = deadline;
        timer.sleep.as_mut().reset(deadline.instant().into());
        timer.poll(cx)
    }

    /// Whether a task that has polled the alarm with this deadline, and is the only one that ever
    /// polls it, will still be woken without polling it again. This reads the clock, which costs less
    /// than reading the timer, since that has usually left the processor's cache.
    #[inline]
    pub fn is_set_for(&self, deadline: Time) -> bool {
        self.0.as_ref().is_some_and(|timer| timer.set_for == deadline) && Time::now() < deadline
    }
}

impl Timer {
    /// tokio gives a task a budget of operations for each turn, and a sleep does not ring once that
    /// is spent. A peer that keeps the task reading could then hold its time-outs off.
    #[inline]
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut unconstrained(self.sleep.as_mut())).poll(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use tokio::task::coop::poll_proceed;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn it_rings_at_the_latest_deadline_given_whether_that_is_later_or_earlier() {
        for (first, second) in [(10, 50), (50, 10)] {
            let (mut alarm, start) = (Alarm::default(), Time::now());
            let at = |seconds| start + Duration::from_secs(seconds);
            assert!(poll_fn(|cx| Poll::Ready(alarm.poll(cx, at(first)))).await.is_pending());
            poll_fn(|cx| alarm.poll(cx, at(second))).await;
            assert_eq!(Time::now().since(start).as_secs(), second);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn it_rings_in_a_task_that_has_spent_its_budget() {
        let (mut alarm, deadline) = (Alarm::default(), Time::now() + Duration::from_secs(1));
        tokio::time::advance(Duration::from_secs(2)).await;
        let polled = poll_fn(|cx| {
            while let Poll::Ready(unit) = poll_proceed(cx) {
                unit.made_progress();
            }
            Poll::Ready(alarm.poll(cx, deadline))
        });
        assert!(polled.await.is_ready());
    }
}
