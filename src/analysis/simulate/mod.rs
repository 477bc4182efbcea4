//! Replays requests through the proxy's own balancing, against model caches, on a virtual clock.

mod cache;
mod html;
mod report;
mod scenario;
mod tier;
mod timeline;

use std::collections::HashSet;

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_64;

pub use report::Report;
pub use scenario::{Action, Arrivals, Event, Model, Moment, Variant};

use super::Resolved;
use super::trace::{Request, Summary};
use crate::config::KeyPart;
use tier::Tier;

/// One tier for each variant, all fed the same requests, so that a trace is read only once.
pub struct Simulation<'a> {
    pool: &'a Resolved,
    model: &'a Model,
    tiers: Vec<Tier<'a>>,
    objects: HashSet<u64>,
}

impl<'a> Simulation<'a> {
    pub fn new(pool: &'a Resolved, model: &'a Model, variants: Vec<Variant>) -> Result<Self> {
        let tiers = variants
            .into_iter()
            .map(|variant| Tier::new(variant, &pool.backends, model))
            .collect::<Result<_>>()?;
        Ok(Self { pool, model, tiers, objects: HashSet::new() })
    }

    pub fn add(&mut self, request: &Request<'_>) {
        let key = request.key(&self.pool.config);
        // Caches store by URL. A pool that ignores some parameters has caches that do too.
        let by_key =
            self.pool.config.hash_key.contains(&KeyPart::Uri) && *self.pool.config.path_depth == 0;
        let object = xxh3_64(if by_key { &key } else { &request.target });
        self.objects.insert(object);
        self.tiers.iter_mut().for_each(|tier| tier.add(&key, object));
    }

    pub fn finish(self, trace: Summary) -> Result<Report> {
        Ok(Report {
            pool: self.pool.name.clone(),
            backends: self.pool.backends.len(),
            model: self.model.to_string(),
            objects: self.objects.len(),
            trace,
            results: self.tiers.into_iter().map(Tier::finish).collect::<Result<_>>()?,
        })
    }
}
