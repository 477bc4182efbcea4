//! Replays requests through the proxy's own balancing, against model caches, on a virtual clock.

mod cache;
mod figures;
mod html;
mod proxy;
mod recording;
mod report;
mod scenario;
mod tier;
mod timeline;

use std::collections::HashSet;

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_64;

pub use report::Report;
pub use scenario::{Action, Arrivals, Choices, Event, Model, Moment, Variant};

use super::Resolved;
use super::trace::{Request, Summary};
use crate::config::KeyPart;
use recording::Recording;
use tier::Tier;

/// One tier for each variant, all fed the same requests, so that a trace is read only once.
pub struct Simulation<'a> {
    pool: &'a Resolved,
    model: &'a Model,
    tiers: Vec<Tier<'a>>,
    objects: HashSet<u64>,
    /// Where a share of the run is left out, nothing can be replayed until its length is known.
    recording: Option<Recording>,
}

impl<'a> Simulation<'a> {
    pub fn new(pool: &'a Resolved, model: &'a Model, variants: Vec<Variant>) -> Result<Self> {
        let tiers = variants
            .into_iter()
            .map(|variant| Tier::new(variant, &pool.backends, model))
            .collect::<Result<_>>()?;
        let recording = (model.warm > 0.0).then(Recording::default);
        Ok(Self { pool, model, tiers, objects: HashSet::new(), recording })
    }

    pub fn add(&mut self, request: &Request<'_>) {
        let key = request.key(&self.pool.config);
        // Caches store by URL. A pool that ignores some parameters has caches that do too.
        let by_key =
            self.pool.config.hash_key.contains(&KeyPart::Uri) && *self.pool.config.path_depth == 0;
        let object = xxh3_64(if by_key { &key } else { &request.target });
        self.objects.insert(object);
        match &mut self.recording {
            Some(recording) => recording.add(&key, object),
            None => self.tiers.iter_mut().for_each(|tier| tier.add(&key, object, true)),
        }
    }

    pub fn finish(mut self, trace: Summary) -> Result<Report> {
        if let Some(recording) = self.recording {
            let left_out = (recording.len() as f64 * self.model.warm) as usize;
            recording.replay(|number, key, object| {
                self.tiers.iter_mut().for_each(|tier| tier.add(key, object, number >= left_out))
            });
        }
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
