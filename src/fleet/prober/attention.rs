//! Tells a backend that was slow from a limpet that was not there to see its answer.
//!
//! limpet can be stopped, starved of CPU or busy. A probe's time-out then runs out through no fault
//! of the backend. So a timer rings now and then during a probe, and how late it rings shows how
//! much of that time limpet was away.

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, timeout};

/// How often the timer rings within one time-out. An absence shorter than one such step can be missed.
const STEPS: u32 = 10;
const SHORTEST_STEP: Duration = Duration::from_millis(5);
/// A timer rings this late even on an idle machine.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// How long a probe took.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub elapsed: Duration,
    /// The part of `elapsed` in which limpet would have noticed an answer.
    pub attended: Duration,
}

impl Timing {
    /// Whether a probe that failed after this long may have run out of time. A backend with
    /// several addresses has half of the limit for each.
    pub fn may_have_timed_out(self, limit: Duration) -> bool {
        self.elapsed >= limit / 2
    }

    /// Whether the backend has had the time that it is due. `earlier` is what it had in the probes
    /// just before that did not count, so that a limpet that is always late still comes to a verdict.
    pub fn was_fair(self, limit: Duration, earlier: Duration) -> bool {
        earlier + self.attended + limit / STEPS >= self.elapsed.min(limit)
    }
}

/// Runs a probe whose time-out is `limit`.
pub async fn timed<T>(probe: impl Future<Output = T>, limit: Duration) -> (T, Timing) {
    let (mut probe, step) = (pin!(probe), (limit / STEPS).max(SHORTEST_STEP));
    let (start, mut attended) = (Instant::now(), Duration::ZERO);
    let mut step_start = start;
    loop {
        let result = timeout(step, &mut probe).await;
        let now = Instant::now();
        // An absence ended as late as the timer is, and is taken to have begun as much too early.
        let late = (now - step_start).saturating_sub(step + TIMER_SLACK);
        attended += (now - step_start).saturating_sub(2 * late);
        step_start = now;
        if let Ok(result) = result {
            return (result, Timing { elapsed: now - start, attended });
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{advance, sleep};

    use super::*;

    const LIMIT: Duration = Duration::from_secs(1);

    /// A probe that times out, while limpet is away from one millisecond to another.
    async fn with_absence(from: u64, to: u64) -> Timing {
        let away = async {
            sleep(Duration::from_millis(from)).await;
            advance(Duration::from_millis(to - from)).await;
        };
        let ((_, timing), ()) = tokio::join!(timed(sleep(LIMIT), LIMIT), away);
        timing
    }

    #[tokio::test(start_paused = true)]
    async fn a_time_out_counts_only_if_limpet_was_there_for_it() {
        for (from, to, is_fair) in
            [(0, 0, true), (350, 410, true), (1, 5000, false), (1, 990, false), (450, 1001, false)]
        {
            let timing = with_absence(from, to).await;
            assert_eq!(timing.was_fair(LIMIT, Duration::ZERO), is_fair, "{from} to {to}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_limpet_that_is_late_in_every_probe_still_comes_to_a_verdict() {
        let timing = with_absence(100, 400).await;
        assert!(!timing.was_fair(LIMIT, Duration::ZERO));
        assert!(timing.was_fair(LIMIT, timing.attended));
    }
}
