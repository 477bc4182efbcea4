//! A run's figures over time, in bounded memory.

use std::time::Duration;

use serde::Serialize;

use crate::clock::Time;

/// Past this many, neighbours are merged in pairs.
const MAX_POINTS: usize = 240;

#[derive(Serialize)]
pub struct Timeline {
    pub seconds_per_point: f64,
    pub points: Vec<Point>,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Point {
    pub requests: u64,
    pub origin_fetches: u64,
    pub overflows: u64,
    pub peak_load: usize,
    pub latency_seconds_sum: f64,
}

impl Point {
    pub fn add(&mut self, other: &Self) {
        self.requests += other.requests;
        self.origin_fetches += other.origin_fetches;
        self.overflows += other.overflows;
        self.peak_load = self.peak_load.max(other.peak_load);
        self.latency_seconds_sum += other.latency_seconds_sum;
    }
}

impl Timeline {
    pub fn new() -> Self {
        Self { seconds_per_point: 0.125, points: Vec::new() }
    }

    pub fn add(&mut self, now: Time, point: &Point) {
        let place = |step: f64| (now.0 as f64 / 1e9 / step) as usize;
        while place(self.seconds_per_point) >= MAX_POINTS {
            self.points = self.points.chunks(2).map(total).collect();
            self.seconds_per_point *= 2.0;
        }
        let place = place(self.seconds_per_point);
        self.points.resize(self.points.len().max(place + 1), Point::default());
        self.points[place].add(point);
    }
}

fn total(points: &[Point]) -> Point {
    let mut total = Point::default();
    points.iter().for_each(|point| total.add(point));
    total
}

/// Finds the second in which one backend was busiest, and how far above the mean it then was.
#[derive(Default)]
pub struct Peak {
    ends: Time,
    /// For each cache, the time that this second's requests spent there.
    busy: Vec<f64>,
    highest: f64,
    pub over_mean: f64,
}

impl Peak {
    pub fn is_due(&self, now: Time) -> bool {
        now >= self.ends
    }

    pub fn add(&mut self, cache: usize, latency: Duration) {
        self.busy.resize(self.busy.len().max(cache + 1), 0.0);
        self.busy[cache] += latency.as_secs_f64();
    }

    pub fn close(&mut self, now: Time, weight_of: impl Fn(usize) -> u32, total_weight: u32) {
        let busiest = self
            .busy
            .iter()
            .enumerate()
            .map(|(cache, busy)| busy / f64::from(weight_of(cache)))
            .fold(0.0, f64::max);
        if busiest > self.highest {
            (self.highest, self.over_mean) =
                (busiest, busiest * f64::from(total_weight) / self.busy.iter().sum::<f64>());
        }
        self.busy.fill(0.0);
        self.ends = now + Duration::from_secs(1);
    }
}
