//! A model cache: LRU storage, a fixed number of workers and a queue before them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::num::NonZero;

use lru::LruCache;

use super::Model;
use crate::clock::Time;

/// Requests that may wait for a worker; more are refused. It keeps an overloaded run's memory bounded.
const MAX_QUEUE: usize = 10_000;

pub struct Cache {
    /// When each object is, or will be, in hand.
    objects: LruCache<u64, Time>,
    /// When each worker that has had work is next free.
    busy_until: BinaryHeap<Reverse<Time>>,
    workers: usize,
    pub weight: u32,
    pub load: usize,
}

pub struct Served {
    pub done: Time,
    pub fetched: bool,
}

impl Cache {
    pub fn new(model: &Model, weight: u32) -> Self {
        let scale = NonZero::new(weight as usize).unwrap_or(NonZero::<usize>::MIN);
        let objects = LruCache::sparse(model.cache_size.saturating_mul(scale));
        Self {
            objects,
            busy_until: BinaryHeap::new(),
            workers: model.workers as usize * scale.get(),
            weight: weight.max(1),
            load: 0,
        }
    }

    pub fn empty(&mut self) {
        self.objects.clear();
    }

    /// A request for an object that is being fetched waits for that fetch, as in Varnish.
    pub fn serve(&mut self, object: u64, now: Time, model: &Model) -> Option<Served> {
        if self.load >= self.workers + MAX_QUEUE {
            return None;
        }
        let must_reuse = self.busy_until.len() >= self.workers
            || self.busy_until.peek().is_some_and(|free| free.0 <= now);
        let start = if must_reuse { self.busy_until.pop()?.0.max(now) } else { now };
        let served = match self.objects.get(&object) {
            Some(&ready) => Served { done: ready.max(start + model.hit_time), fetched: false },
            None => {
                self.objects.put(object, start + model.miss_time);
                Served { done: start + model.miss_time, fetched: true }
            }
        };
        self.busy_until.push(Reverse(served.done));
        self.load += 1;
        Some(served)
    }
}
