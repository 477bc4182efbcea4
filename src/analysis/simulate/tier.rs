//! One simulated proxy with its caches.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hdrhistogram::Histogram;

use super::super::mod_n::ModN;
use super::cache::Cache;
use super::report::Outcome;
use super::timeline::{self, Peak, Point, Timeline};
use super::{Action, Arrivals, Event, Model, Moment, Variant};
use crate::balance::{Backend, Health, Lease, Probed, Reason, Seat, Snapshot, Thresholds};
use crate::clock::Time;
use crate::config::{self, Address, Host};

const CROWD_KEY: &[u8] = b"/flash-crowd";

/// A request in flight: its cache, and its lease unless hash-mod-N placed it.
type Open = (usize, Option<Lease<usize>>);

pub struct Tier<'a> {
    variant: Variant,
    model: &'a Model,
    backends: Vec<config::Backend>,
    /// Each backend carries its place in `caches`.
    snapshot: Snapshot<usize>,
    mod_n: ModN,
    caches: Vec<Cache>,
    /// By the time at which each ends, then by its number.
    open: BTreeMap<(Time, u64), Open>,
    now: Time,
    rng: fastrand::Rng,
    events: Vec<&'a Event>,
    failure: Option<anyhow::Error>,
    crowd_until: Time,
    replayed: u64,
    offered: u64,
    latencies: Histogram<u64>,
    timeline: Timeline,
    peak: Peak,
}

impl<'a> Tier<'a> {
    pub fn new(variant: Variant, backends: &[config::Backend], model: &'a Model) -> Result<Self> {
        let mut tier = Self {
            snapshot: Snapshot::new(
                Vec::new(),
                variant.config.place(&[])?.into(),
                variant.config.rules(),
            ),
            variant,
            model,
            backends: backends.to_vec(),
            mod_n: ModN::new([].into_iter()),
            caches: Vec::new(),
            open: BTreeMap::new(),
            now: Time::ZERO,
            rng: fastrand::Rng::with_seed(model.seed),
            events: model.events.iter().collect(),
            failure: None,
            crowd_until: Time::ZERO,
            replayed: 0,
            offered: 0,
            latencies: Histogram::new(3)?,
            timeline: Timeline::new(),
            peak: Peak::default(),
        };
        tier.place()?;
        Ok(tier)
    }

    /// Replays one request of the trace, after any events that are due and the crowd's own requests.
    pub fn add(&mut self, key: &[u8], object: u64) {
        let is_due = |tier: &Self, event: &Event| match event.at {
            Moment::Request(number) => tier.replayed >= number,
            Moment::Time(time) => tier.now >= Time::ZERO + time,
        };
        while let Some(due) = self.events.iter().position(|event| is_due(self, event)) {
            let event = self.events.remove(due);
            let result =
                self.apply(&event.action).with_context(|| format!("cannot simulate that {event}"));
            self.failure = self.failure.take().or(result.err());
        }
        self.replayed += 1;
        let share = if self.now < self.crowd_until { self.model.crowd_share } else { 0.0 };
        while share > 0.0 && self.rng.f64() < share {
            self.request(CROWD_KEY, 0, 1.0 - share);
        }
        self.request(key, object, 1.0 - share);
    }

    /// `pace` shortens the gap before it, since a crowd comes on top of the usual traffic.
    fn request(&mut self, key: &[u8], object: u64, pace: f64) {
        self.advance(pace);
        self.offered += 1;
        let picked = if self.variant.mod_n {
            self.mod_n
                .home(key)
                .map(|place| (self.snapshot.seats[place].backend.peer, None, Reason::Home))
        } else {
            let picked = self.snapshot.pick(Some(key), &[], &AtomicUsize::new(0), self.now);
            picked.ok().map(|(lease, reason)| (lease.peer, Some(lease), reason))
        };
        let Some((cache, lease, reason)) = picked else { return };
        let Some(served) = self.caches[cache].serve(object, self.now, self.model) else { return };
        self.open.insert((served.done, self.offered), (cache, lease));
        let latency = served.done.since(self.now);
        // The histogram grows to fit, so this cannot fail.
        let _ = self.latencies.record(latency.as_micros() as u64);
        self.peak.add(cache, latency);
        let point = Point {
            requests: 1,
            origin_fetches: served.fetched.into(),
            overflows: (reason == Reason::Overflow).into(),
            peak_load: self.caches[cache].load,
            latency_seconds_sum: latency.as_secs_f64(),
        };
        self.timeline.add(self.now, &point);
    }

    /// Moves the clock to the next arrival and ends the requests that are done by then.
    fn advance(&mut self, pace: f64) {
        self.now = match self.model.arrivals {
            Arrivals::Rate(rate) => {
                self.now + Duration::from_secs_f64(-libm::log(1.0 - self.rng.f64()) * pace / rate)
            }
            Arrivals::Clients(count) => {
                let waits = (self.open.len() as f64 * pace) >= f64::from(count);
                self.open
                    .first_key_value()
                    .filter(|_| waits)
                    .map_or(self.now, |((done, _), _)| *done)
            }
        };
        while let Some(first) = self.open.first_entry().filter(|first| first.key().0 <= self.now) {
            self.caches[first.remove().0].load -= 1;
        }
        if self.peak.is_due(self.now) {
            self.close_second();
            if let Some(tidied) = self.snapshot.tidied(self.now) {
                self.snapshot = tidied;
            }
        }
    }

    fn close_second(&mut self) {
        let total = self.usable_weights().sum();
        self.peak.close(self.now, |cache| self.caches[cache].weight, total);
    }

    fn usable_weights(&self) -> impl Iterator<Item = u32> {
        self.snapshot
            .seats
            .iter()
            .map(|seat| if seat.backend.is_healthy(self.now) { seat.weight } else { 0 })
    }

    fn apply(&mut self, action: &Action) -> Result<()> {
        let place_of = |name: &str| self.backends.iter().position(|backend| backend.name() == name);
        match action {
            Action::FlashCrowd => self.crowd_until = self.now + self.model.crowd_time,
            Action::Add(name) => {
                ensure!(place_of(name).is_none(), "the pool already has a backend of that name");
                let mut backend = config::Backend::at(Address::new(Host::Name(name.clone()), 0));
                backend.address.written.clone_from(name);
                self.backends.push(backend);
            }
            Action::Remove(name) | Action::Fail(name) | Action::Recover(name) => {
                let Some(place) = place_of(name) else {
                    bail!("the pool has no backend of that name")
                };
                let (backend, at_once) = (&self.snapshot.seats[place].backend, Thresholds::AT_ONCE);
                match action {
                    // Weight 0 places keys as removal does, and leaves explicit slots covered.
                    Action::Remove(_) => self.backends[place].weight.0 = 0,
                    Action::Fail(_) => {
                        backend.health(|health| {
                            health.probe(Err(String::new()), at_once, false, self.now)
                        });
                        self.caches[backend.peer].empty();
                    }
                    _ => {
                        let warm_up = self.snapshot.has_stand_in(self.now);
                        backend.health(|health| health.probe(Ok(()), at_once, warm_up, self.now));
                    }
                }
            }
        }
        self.place()
    }

    /// Brings the snapshot in line with `backends`, which only ever grows.
    fn place(&mut self) -> Result<()> {
        let mut seats = Vec::new();
        for (place, settings) in self.backends.iter().enumerate() {
            let backend = self
                .snapshot
                .seats
                .get(place)
                .map(|seat| seat.backend.clone())
                .unwrap_or_else(|| {
                    self.caches.push(Cache::new(self.model, *settings.weight));
                    Backend::new(settings.name().to_owned(), place, Health::new(Probed::Up, true))
                });
            seats.push(Seat {
                backend,
                weight: *settings.weight,
                max_in_flight: settings.max_in_flight.map(|max| *max),
            });
        }
        let config = &self.variant.config;
        let placement =
            config.place_after(Some(&self.snapshot.placement), &config.members(&self.backends))?;
        self.snapshot = self.snapshot.next(seats, Arc::new(placement), config.rules(), self.now);
        self.mod_n = ModN::new(self.usable_weights());
        Ok(())
    }

    pub fn finish(mut self) -> Result<Outcome> {
        self.close_second();
        let seconds = self.now.since(Time::ZERO).as_secs_f64();
        if let Some(failure) = self.failure {
            return Err(failure);
        } else if let Some(event) = self.events.first() {
            bail!(
                "the run ended after {} requests and {seconds:.1}s, before {event}; choose an \
                 earlier moment",
                self.replayed
            );
        }
        let (total, rules) = (timeline::total(&self.timeline.points), self.snapshot.rules);
        let share = |count: u64| count as f64 / total.requests.max(1) as f64;
        let milliseconds = |quantile| self.latencies.value_at_quantile(quantile) as f64 / 1000.0;
        let bounded = !self.variant.mod_n && rules.factor > 0;
        Ok(Outcome {
            policy: if self.variant.mod_n { "mod-n" } else { self.variant.config.policy.label() },
            factor: if bounded { rules.factor } else { 0 },
            floor: bounded.then_some(rules.floor),
            requests: self.offered,
            refused: self.offered - total.requests,
            hit_ratio: share(total.requests - total.origin_fetches),
            origin_fetches: total.origin_fetches,
            peak_load: total.peak_load,
            peak_over_mean: self.peak.over_mean,
            overflow_ratio: share(total.overflows),
            latency_mean_ms: 1000.0 * total.latency_seconds_sum / total.requests.max(1) as f64,
            latency_p50_ms: milliseconds(0.5),
            latency_p99_ms: milliseconds(0.99),
            seconds,
            timeline: self.timeline,
        })
    }
}
