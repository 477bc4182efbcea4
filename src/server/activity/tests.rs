//! Every time-out of a client's connection, on a clock that the test moves.

use super::*;
use crate::config::Span;

const TIMEOUTS: Timeouts = Timeouts {
    request_head: Span::seconds(10),
    idle: Span::seconds(75),
    stall: Span::seconds(60),
    tunnel: Span::seconds(3600),
    shutdown: Span::seconds(25),
    shutdown_delay: Span::seconds(0),
};

struct Clock {
    activity: Activity,
    now: Time,
    next_tick: Time,
}

fn at(seconds: f64) -> Time {
    Time::ZERO + Duration::from_secs_f64(seconds)
}

impl Clock {
    fn new(phase: Phase) -> Self {
        let mut activity = Activity::new(TIMEOUTS, Time::ZERO);
        Self { next_tick: activity.enter(phase, Time::ZERO), activity, now: Time::ZERO }
    }

    fn with_a_request(phase: Phase) -> Self {
        let mut clock = Self::new(phase);
        clock.activity.request_began();
        clock
    }

    fn enter(&mut self, phase: Phase) {
        self.next_tick = self.activity.enter(phase, self.now);
    }

    fn stop(&mut self) {
        self.activity.stop(self.now);
        self.next_tick = self.now;
    }

    /// Ticks only when asked to, and gives the first action up to that second.
    fn run_until(&mut self, second: f64) -> Option<Action> {
        while self.next_tick <= at(second) {
            self.now = self.next_tick;
            match self.activity.tick(self.now) {
                Action::Wait(until) => {
                    assert!(until > self.now, "a wait that is over would spin");
                    self.next_tick = until;
                }
                action => return Some(action),
            }
        }
        self.now = at(second);
        None
    }

    /// Lets `event` happen once a second up to that second, and gives the first action.
    fn run_with(&mut self, until: u32, event: impl Fn(&mut Activity)) -> Option<Action> {
        let first = self.now.since(Time::ZERO).as_secs() as u32 + 1;
        (first..=until).find_map(|second| {
            event(&mut self.activity);
            self.run_until(second.into())
        })
    }

    /// The next action, which must come within this span of seconds.
    #[track_caller]
    fn expect(&mut self, action: Action, from: f64, to: f64) {
        assert_eq!(self.run_until(to), Some(action));
        assert!(self.now >= at(from), "it came early, at {:?}", self.now.since(Time::ZERO));
    }
}

#[test]
fn a_new_connection_has_request_head_for_its_handshake_and_first_head() {
    let mut clock = Clock::new(Phase::Parked);
    assert_eq!(clock.run_with(9, |activity| activity.head_began(at(5.0))), None);
    clock.expect(Action::Close, 10.0, 10.0);
}

#[test]
fn a_quiet_connection_is_parked_at_once_and_closed_after_idle() {
    let mut clock = Clock::with_a_request(Phase::Sequential);
    clock.activity.ended();
    clock.expect(Action::Park, 0.0, 0.02);
    clock.enter(Phase::Parked);
    // Spare line ends are read, and begin no head.
    assert_eq!(clock.run_with(74, Activity::read), None);
    clock.expect(Action::Close, 75.0, 75.1);
}

#[test]
fn a_later_head_has_request_head_from_its_first_byte_even_if_it_keeps_coming() {
    for phase in [Phase::Parked, Phase::Sequential] {
        let mut clock = Clock::with_a_request(Phase::Parked);
        clock.activity.ended();
        clock.run_until(30.0);
        clock.activity.head_began(at(30.0));
        clock.enter(Phase::Parked);
        assert_eq!(clock.run_until(39.999), None);
        clock.activity.head_began(at(39.999));
        clock.enter(phase);
        clock.expect(Action::Close, 40.0, 40.02);
    }
}

#[test]
fn a_busy_connection_is_not_parked_between_its_requests() {
    let mut clock = Clock::new(Phase::Sequential);
    for step in 1..1000 {
        clock.activity.request_began();
        clock.activity.ended();
        let pause = if step < 10 { 0.002 } else { 0.04 };
        assert_eq!(clock.run_until(clock.now.since(Time::ZERO).as_secs_f64() + pause), None);
    }
}

#[test]
fn an_open_request_or_upload_has_no_time_out_here() {
    for phase in [Phase::Sequential, Phase::Multiplexed] {
        let mut clock = Clock::with_a_request(phase);
        clock.activity.body_began();
        assert_eq!(clock.run_until(5000.0), None);
        clock.activity.ended();
        assert_eq!(clock.run_until(10_000.0), None);
    }
}

#[test]
fn a_client_that_takes_nothing_is_reset_after_stall_whatever_else_it_sends() {
    for phase in [Phase::Sequential, Phase::Multiplexed, Phase::Tunnel] {
        let mut clock = Clock::with_a_request(phase);
        clock.run_until(100.0);
        clock.activity.wrote();
        clock.activity.blocked();
        assert_eq!(clock.run_with(159, Activity::read), None);
        clock.expect(Action::Reset, 160.0, 164.0);
    }
}

#[test]
fn the_end_of_a_response_is_not_parked_while_it_waits_for_the_client() {
    let mut clock = Clock::with_a_request(Phase::Sequential);
    clock.activity.blocked();
    clock.activity.ended();
    clock.expect(Action::Reset, 60.0, 64.0);
}

#[test]
fn progress_either_way_keeps_a_blocked_connection() {
    let slow_reader = |activity: &mut Activity| {
        activity.wrote();
        activity.blocked();
    };
    for event in [slow_reader, Activity::uploaded] {
        let mut clock = Clock::with_a_request(Phase::Sequential);
        clock.activity.blocked();
        assert_eq!(clock.run_with(1000, event), None);
    }
}

#[test]
fn a_multiplexed_connection_without_requests_is_dismissed_and_then_closed() {
    let mut clock = Clock::new(Phase::Multiplexed);
    clock.expect(Action::Dismiss, 10.0, 11.25);
    clock.expect(Action::Close, 11.0, 14.0);

    let mut clock = Clock::with_a_request(Phase::Multiplexed);
    clock.activity.ended();
    clock.expect(Action::Dismiss, 75.0, 77.5);
    // Chatter, such as window updates, puts the close off, but not for ever.
    assert_eq!(clock.run_with(134, Activity::read), None);
    assert_eq!(clock.run_with(140, Activity::read), Some(Action::Close));
}

#[test]
fn a_tunnel_is_closed_when_it_is_silent_and_sooner_if_its_backend_takes_nothing() {
    for (is_blocked, patience) in [(false, 3600.0), (true, 60.0)] {
        let mut clock = Clock::with_a_request(Phase::Tunnel);
        clock.activity.ended();
        assert_eq!(clock.run_with(5000, Activity::read), None);
        clock.activity.tunnel_blocked(is_blocked);
        clock.expect(Action::Close, 4999.0 + patience, 5003.0 + patience);
    }
}

#[test]
fn at_shutdown_a_connection_without_a_request_gets_a_moment() {
    let mut clock = Clock::new(Phase::Parked);
    clock.stop();
    clock.expect(Action::Close, 0.3, 0.3);

    let mut clock = Clock::new(Phase::Multiplexed);
    clock.stop();
    clock.expect(Action::Dismiss, 0.3, 0.4);
}

#[test]
fn at_shutdown_a_request_may_finish_unless_its_client_holds_it_up() {
    for phase in [Phase::Sequential, Phase::Multiplexed] {
        let mut clock = Clock::with_a_request(phase);
        clock.stop();
        clock.expect(Action::Dismiss, 0.0, 0.0);
        assert_eq!(clock.run_until(10.0), None);
        clock.activity.read();
        clock.activity.awaits_client(true);
        clock.expect(Action::Reset, 13.0, 13.2);
    }
}

/// A connection with an open request, whose age limit is set to this many seconds.
fn aging(phase: Phase, seconds: u64, chance: f64) -> Clock {
    let mut clock = Clock::with_a_request(phase);
    clock.activity.limit_age(Duration::from_secs(seconds), chance, Time::ZERO);
    clock
}

#[test]
fn the_first_response_after_the_age_and_its_jitter_is_the_last() {
    for (chance, end) in [(0.0, 100.0), (0.5, 110.0), (1.0, 120.0)] {
        let mut clock = aging(Phase::Sequential, 100, chance);
        assert!(!clock.activity.retire_with_response(at(end - 0.001)));
        assert_eq!(clock.run_until(end + 0.001), None);
        assert!(!clock.activity.is_retired());
        assert!(clock.activity.retire_with_response(clock.now));
        assert_eq!(clock.run_until(5000.0), None);
    }
}

#[test]
fn without_an_age_limit_no_response_is_the_last() {
    let mut clock = Clock::with_a_request(Phase::Sequential);
    assert!(!clock.activity.retire_with_response(at(1e9)));
}

#[test]
fn age_closes_neither_a_parked_connection_nor_a_tunnel() {
    let mut clock = aging(Phase::Sequential, 5, 0.0);
    clock.activity.ended();
    clock.enter(Phase::Parked);
    clock.expect(Action::Close, 75.0, 75.0);

    let mut clock = aging(Phase::Tunnel, 5, 0.0);
    assert_eq!(clock.run_with(5000, Activity::read), None);
}

#[test]
fn a_multiplexed_connection_is_retired_once_and_keeps_its_usual_time_outs() {
    let mut clock = aging(Phase::Multiplexed, 100, 0.5);
    clock.expect(Action::Retire, 109.999, 110.001);
    clock.activity.awaits_client(true);
    assert_eq!(clock.run_until(1000.0), None);
    clock.activity.awaits_client(false);
    clock.activity.ended();
    clock.expect(Action::Dismiss, 1075.0, 1080.0);
}

#[test]
fn a_multiplexed_connection_is_not_retired_before_its_first_request() {
    let mut clock = Clock::new(Phase::Multiplexed);
    clock.activity.limit_age(Duration::from_millis(1), 0.0, Time::ZERO);
    assert_eq!(clock.run_until(5.0), None);
    clock.activity.request_began();
    clock.expect(Action::Retire, 5.0, 7.0);
}
