//! The simulated proxy's picks and waits, which are the real one's but for who keeps the time.

use std::collections::VecDeque;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use crate::balance::{self, Heat, Lease, Paces, Pick, Picker, Refusal, Snapshot, Waiter};
use crate::clock::Time;

type Lines = balance::Lines<usize, Arrival>;

#[derive(Clone)]
pub struct Arrival {
    pub object: u64,
    pub at: Time,
    /// False while the run only warms the caches.
    pub is_counted: bool,
    /// Kept only by a request that may have to queue.
    key: Option<(Box<[u8]>, Heat)>,
}

pub struct Proxy {
    /// Each backend carries its place among the caches.
    pub snapshot: Snapshot<usize>,
    paces: Paces,
    rotation: AtomicUsize,
    lines: Lines,
    next_look: Time,
    /// Each with the time at which it is refused.
    queue: VecDeque<(Arrival, Time)>,
    queue_time: Duration,
    /// The requests that have got a backend, for the caller to take.
    pub admitted: Vec<(Arrival, Pick<usize>)>,
}

impl Arrival {
    pub fn new(object: u64, at: Time, is_counted: bool) -> Self {
        Self { object, at, is_counted, key: None }
    }
}

impl Waiter for Arrival {
    fn has_left(&self) -> bool {
        false
    }
}

impl Proxy {
    pub fn new(snapshot: Snapshot<usize>, queue_time: Duration) -> Self {
        Self {
            snapshot,
            paces: Paces::default(),
            rotation: AtomicUsize::new(0),
            lines: Lines::default(),
            next_look: Time::ZERO,
            queue: VecDeque::new(),
            queue_time,
            admitted: Vec::new(),
        }
    }

    pub fn waiting(&self) -> usize {
        self.lines.len() + self.queue.len()
    }

    /// When `tick` is next due, apart from the ends of requests.
    pub fn next_tick(&self) -> Option<Time> {
        let look = (self.lines.len() > 0).then_some(self.next_look);
        look.into_iter().chain(self.queue.front().map(|&(_, until)| until)).min()
    }

    pub fn arrive(&mut self, key: &[u8], mut arrival: Arrival) {
        let (now, heat) = (arrival.at, self.snapshot.count(key));
        if !self.queue_time.is_zero() {
            arrival.key = Some((key.into(), heat));
        }
        if !self.queue.is_empty() {
            return self.settle(arrival, Err(Refusal::Full), now);
        } else if self.lines.len() == 0 {
            self.next_look = now + Lines::LOOK_EVERY;
        }
        let Self { snapshot, paces, rotation, lines, .. } = self;
        let picker = Picker { snapshot, paces, rotation, now };
        let outcome = lines.arrive(&picker, key, heat, || arrival.clone());
        self.settle_the_ended(now);
        if let Some(outcome) = outcome {
            self.settle(arrival, outcome, now);
        }
    }

    pub fn answered(&self, lease: &Lease<usize>, time: Duration) {
        if self.snapshot.rules.spares() {
            self.paces.observe(lease, time);
        }
    }

    pub fn tick(&mut self, now: Time) {
        let Self { snapshot, paces, rotation, lines, queue, admitted, .. } = self;
        let picker = Picker { snapshot, paces, rotation, now };
        while let Some((first, until)) = queue.front() {
            let (key, heat) = first.key.as_ref().map(|(key, heat)| (&**key, *heat)).unzip();
            let outcome = picker.pick(key, heat.unwrap_or_default(), &[]);
            if matches!(outcome, Err(Refusal::Full)) && now < *until {
                break;
            }
            admitted.extend(queue.pop_front().map(|(first, _)| first).zip(outcome.ok()));
        }
        if lines.len() > 0 && now >= self.next_look {
            lines.tick(&picker);
            self.next_look = now + Lines::LOOK_EVERY;
            self.settle_the_ended(now);
        }
    }

    fn settle_the_ended(&mut self, now: Time) {
        let ended: Vec<_> = self.lines.take_ended().collect();
        for (arrival, _, outcome) in ended {
            self.settle(arrival, outcome, now);
        }
    }

    fn settle(&mut self, arrival: Arrival, outcome: Result<Pick<usize>, Refusal>, now: Time) {
        let may_queue = !self.queue_time.is_zero() && self.queue.len() < balance::MAX_QUEUED;
        match outcome {
            Ok(pick) => self.admitted.push((arrival, pick)),
            Err(Refusal::Full) if may_queue => {
                self.queue.push_back((arrival, now + self.queue_time))
            }
            Err(_) => {}
        }
    }
}
