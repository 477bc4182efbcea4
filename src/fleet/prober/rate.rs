//! How many probes may start in a second.
//!
//! A probe that only connects is answered by the backend's kernel, however far behind the backend
//! is, until its listen queue overflows. So answers alone cannot set the pace where many backends
//! share a host. As in TCP, the rate halves on a loss and then creeps back. A loss is a time-out of
//! a backend that then turns out to be well, so backends that really hang slow nothing down. A
//! flaky backend does the same by itself, so losses count only while several backends have them.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// Enough for 10,000 backends at the default interval.
const HIGHEST: f64 = 5000.0;
const LOWEST: f64 = 300.0;
/// At full use, the rate rises by a tenth in each second.
const RISE_PER_PASS: f64 = 0.1;
/// Timers are coarser than the gap between two probes, so starts may catch up by this much.
const CATCH_UP: Duration = Duration::from_millis(4);
/// For this long after a loss, other time-outs are likely to be losses too.
const LOSSY_FOR: Duration = Duration::from_secs(10);
/// Backends that must have had a loss within that time. A queue that overflows hits many more.
const WITNESSES: usize = 8;

/// Tells one probed backend from another.
#[derive(Clone, Copy, PartialEq)]
pub struct ProberId(pub usize);

pub struct Rate {
    per_second: f64,
    next_start: Option<Instant>,
    last_cut: Option<Instant>,
    /// The last loss of each of the backends that had the latest ones, newest first.
    losses: VecDeque<(ProberId, Instant)>,
}

impl Rate {
    pub const fn new() -> Self {
        Self { per_second: HIGHEST, next_start: None, last_cut: None, losses: VecDeque::new() }
    }

    /// Takes the next moment at which a probe may start. It may be in the past.
    pub fn reserve(&mut self, now: Instant) -> Instant {
        let earliest = now.checked_sub(CATCH_UP).unwrap_or(now);
        let start = self.next_start.map_or(earliest, |next| next.max(earliest));
        self.next_start = Some(start + Duration::from_secs_f64(1.0 / self.per_second));
        start
    }

    pub fn passed(&mut self) {
        self.per_second = HIGHEST.min(self.per_second + RISE_PER_PASS);
    }

    /// The loss of a probe that began before the last cut says nothing about the present rate.
    pub fn lost(&mut self, prober: ProberId, began: Instant, now: Instant) {
        self.losses.retain(|&(other, at)| other != prober && now < at + LOSSY_FOR);
        self.losses.push_front((prober, now));
        self.losses.truncate(WITNESSES);
        if self.losses.len() == WITNESSES && self.last_cut.is_none_or(|cut| began >= cut) {
            self.per_second = LOWEST.max(self.per_second / 2.0);
            self.last_cut = Some(now);
        }
    }

    pub fn is_lossy(&self, now: Instant) -> bool {
        self.last_cut.is_some_and(|cut| now < cut + LOSSY_FOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_of_a_few_flaky_backends_or_of_many_far_apart_change_nothing() {
        for (backends, seconds_apart) in [(WITNESSES - 1, 1), (1000, 2)] {
            let (mut rate, mut now) = (Rate::new(), Instant::now());
            for n in 0..100 {
                now += Duration::from_secs(seconds_apart);
                rate.lost(ProberId(n % backends), now, now);
                assert!(!rate.is_lossy(now) && rate.per_second == HIGHEST);
            }
        }
    }

    #[test]
    fn the_rate_halves_once_for_each_burst_of_losses_and_recovers_with_passes() {
        let (mut rate, start) = (Rate::new(), Instant::now());
        let at = |second| start + Duration::from_secs(second);
        let starts_in = |rate: &mut Rate, second| {
            (0..).take_while(|_| rate.reserve(at(second)) < at(second + 1)).count() / 100 * 100
        };
        assert_eq!(starts_in(&mut rate, 0), 5000);
        (0..500).for_each(|n| rate.lost(ProberId(n), at(0), at(1)));
        assert_eq!(starts_in(&mut rate, 2), 2500);
        (2..9).for_each(|second| rate.lost(ProberId(0), at(second), at(second + 1)));
        assert_eq!(starts_in(&mut rate, 10), 300);
        assert!(rate.is_lossy(at(10)) && !rate.is_lossy(at(20)));
        (0..100_000).for_each(|_| rate.passed());
        assert_eq!(starts_in(&mut rate, 20), 5000);
    }
}
