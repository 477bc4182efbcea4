//! A small cache tier on loopback, for `limpet demo` to put the real proxy before.

mod cache;
mod http;
mod traffic;

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use ::http::Response;
use anyhow::Result;
use serde_json::{Value, json};

pub use traffic::drive;

use cache::Cache;

const CACHES: usize = 4;
const ORIGIN_DELAY: Duration = Duration::from_millis(80);

pub struct Tier {
    pub caches: Vec<(Rc<Cache>, SocketAddr)>,
}

impl Tier {
    /// Starts an origin and the caches as tasks of this thread.
    pub async fn start() -> Result<Self> {
        let origin = http::serve(|request| async move {
            tokio::time::sleep(ORIGIN_DELAY).await;
            Ok(Response::new(format!("the content of {}", request.uri()).into()))
        })
        .await?;
        let mut caches = Vec::new();
        for number in 1..=CACHES {
            let cache = Rc::new(Cache::new(format!("cache-{number}"), origin));
            let serving = cache.clone();
            caches
                .push((cache, http::serve(move |request| serving.clone().answer(request)).await?));
        }
        Ok(Self { caches })
    }

    /// The proxy's settings, as a file would have them.
    pub fn settings(&self, listen: &str, admin: &str) -> Value {
        let backends: Vec<_> = self
            .caches
            .iter()
            .map(|(cache, address)| json!({"name": cache.name, "address": address}))
            .collect();
        let pool = json!({
            "hash-balance-factor": 150,
            "warm-up": "8s",
            "backend-header": "x-limpet-backend",
            "health-check": {"path": "/healthz", "interval": "500ms", "fall": 2},
            "ejection": {"duration": "2s"},
            "backends": backends,
        });
        json!({
            "listen": listen,
            "admin": admin,
            "timeouts": {"shutdown": "2s"},
            "pools": {"demo": pool},
        })
    }
}
