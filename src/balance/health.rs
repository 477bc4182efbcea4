//! What probes and real traffic say about a backend.

use std::time::Duration;

use crate::clock::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Probed {
    /// Awaits its first probe, which decides alone.
    Pending,
    Up,
    Down,
}

/// How many probes in a row change the state.
#[derive(Clone, Copy, Debug)]
pub struct Thresholds {
    pub rise: u32,
    pub fall: u32,
}

impl Thresholds {
    pub const AT_ONCE: Self = Self { rise: 1, fall: 1 };
}

/// When failures in real traffic take a backend out, and for how long.
#[derive(Clone, Copy, Debug)]
pub struct Ejection {
    pub failures: u32,
    pub duration: Duration,
    pub max_duration: Duration,
}

#[derive(Clone, Debug)]
pub struct Health {
    pub probed: Probed,
    /// Why the probes last changed the state.
    pub probe_reason: String,
    /// Why it was last ejected.
    pub ejection_reason: String,
    /// Present since the proxy's start, when there is nothing to warm up from.
    founding: bool,
    /// Probes in a row that disagree with the state.
    streak: u32,
    up_since: Time,
    warm_up: bool,
    /// Failures since the last answer, each with the request that may be to blame for it.
    strikes: Vec<Option<u64>>,
    ejected_until: Time,
    last_ejection: Duration,
}

impl Health {
    pub fn new(probed: Probed, founding: bool) -> Self {
        Self {
            probed,
            probe_reason: String::new(),
            ejection_reason: String::new(),
            founding,
            streak: 0,
            up_since: Time::ZERO,
            warm_up: false,
            strikes: Vec::new(),
            ejected_until: Time::ZERO,
            last_ejection: Duration::ZERO,
        }
    }

    /// Counts one probe and says whether the state changed. With `warm_up`, a backend that this
    /// brings up takes its keys back gradually.
    pub fn probe(
        &mut self,
        result: Result<(), String>,
        after: Thresholds,
        warm_up: bool,
        now: Time,
    ) -> bool {
        let (verdict, needed) = match result {
            Ok(()) => (Probed::Up, after.rise),
            Err(_) => (Probed::Down, after.fall),
        };
        let first = self.probed == Probed::Pending;
        self.streak = if verdict == self.probed { 0 } else { self.streak + 1 };
        if self.streak == 0 || (self.streak < needed && !first) {
            return false;
        }
        self.probe_reason = match result {
            Ok(()) if first => "passed its first probe".into(),
            Ok(()) => format!("passed {needed} probes in a row"),
            Err(cause) => cause,
        };
        (self.probed, self.streak) = (verdict, 0);
        // Probes that saw the outage also see its end, so an ejection for it need not run on.
        self.ejected_until = self.ejected_until.min(now);
        if !(first && self.founding) {
            (self.up_since, self.warm_up) = (now, warm_up);
        }
        true
    }

    /// For a pool that is no longer probed.
    pub fn assume_up(&mut self, now: Time) {
        self.probe(Ok(()), Thresholds::AT_ONCE, true, now);
        self.probe_reason.clear();
    }

    /// Counts a failure and says whether the backend deserves ejection. `request` identifies a
    /// request that reached the backend: however often it fails, it counts once.
    pub fn failed(&mut self, request: Option<u64>, rule: Ejection, now: Time) -> bool {
        if now < self.ejected_until {
            return false;
        }
        let known = request.is_some() && self.strikes.contains(&request);
        if !known && self.strikes.len() < rule.failures as usize {
            self.strikes.push(request);
        }
        self.strikes.len() >= rule.failures as usize
    }

    /// Takes the backend out, for twice as long as last time unless it has long been well.
    pub fn eject(&mut self, reason: String, rule: Ejection, now: Time) -> Duration {
        if now.since(self.ejected_until) > rule.max_duration {
            self.last_ejection = Duration::ZERO;
        }
        self.last_ejection = (self.last_ejection * 2).max(rule.duration).min(rule.max_duration);
        self.ejected_until = now + self.last_ejection;
        self.ejection_reason = reason;
        self.warm_up = true;
        self.strikes.clear();
        self.last_ejection
    }

    pub(super) fn answered(&mut self) {
        self.strikes.clear();
    }

    pub(super) fn has_strikes(&self) -> bool {
        !self.strikes.is_empty()
    }

    pub(super) fn warms_up(&self) -> bool {
        self.warm_up
    }

    pub(super) fn usable_from(&self) -> Time {
        match self.probed {
            Probed::Up => self.up_since.max(self.ejected_until),
            Probed::Pending | Probed::Down => Time::NEVER,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const AFTER: Thresholds = Thresholds { rise: 2, fall: 3 };
    const RULE: Ejection = Ejection {
        failures: 3,
        duration: Duration::from_secs(10),
        max_duration: Duration::from_secs(30),
    };

    /// The state after each probe, where `+` passes and `-` fails.
    fn states(probes: &str) -> String {
        let mut health = Health::new(Probed::Pending, true);
        let step = |probe| {
            let result = if probe == '+' { Ok(()) } else { Err("refused".into()) };
            health.probe(result, AFTER, false, Time::ZERO);
            if health.probed == Probed::Up { 'U' } else { 'D' }
        };
        probes.chars().map(step).collect()
    }

    #[test]
    fn only_an_unbroken_run_of_probes_changes_the_state() {
        assert_eq!(states("+-+-+--+--"), "UUUUUUUUUU");
        assert_eq!(states("+---+-++"), "UUUDDDDU");
        assert_eq!(states("-+-++"), "DDDDU");
    }

    #[test]
    fn an_ejection_ends_early_only_if_the_probes_saw_the_backend_go_and_return() {
        let mut health = Health::new(Probed::Up, true);
        health.eject(String::new(), RULE, Time::ZERO);
        health.probe(Ok(()), AFTER, false, Time(1));
        assert_eq!(health.usable_from(), Time::ZERO + RULE.duration);
        for passes in [false, false, false, true, true] {
            health.probe(passes.then_some(()).ok_or_else(String::new), AFTER, false, Time(2));
        }
        assert_eq!(health.usable_from(), Time(2));
    }

    #[test]
    fn one_request_that_keeps_failing_is_one_strike() {
        let mut health = Health::new(Probed::Up, true);
        assert!((0..50).all(|_| !health.failed(Some(7), RULE, Time::ZERO)));
        assert!(!health.failed(None, RULE, Time::ZERO));
        assert!(health.failed(None, RULE, Time::ZERO));
    }

    #[test]
    fn ejections_back_off_to_a_limit_and_are_forgotten() {
        let (mut health, mut now) = (Health::new(Probed::Up, true), Time::ZERO);
        let mut eject_after = |seconds| {
            now = now + Duration::from_secs(seconds);
            health.eject(String::new(), RULE, now).as_secs()
        };
        assert_eq!([0, 11, 21, 31, 100].map(&mut eject_after), [10, 20, 30, 30, 10]);
    }
}
