//! Skewed load for the demo, with a flash crowd and a failing cache in every round.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use super::Tier;
use super::http::Client;
use crate::analysis::Zipf;

const CLIENTS: usize = 20;
const CROWD: usize = 60;
const CROWD_TIME: Duration = Duration::from_secs(12);
const OUTAGE: Duration = Duration::from_secs(7);
const CALM: Duration = Duration::from_secs(5);

/// Stops by itself after `limit`.
pub async fn drive(proxy: SocketAddr, tier: &Tier, limit: Duration) {
    let (zipf, until) = (Zipf::new(3000, 0.95), Instant::now() + limit);
    let browse = || format!("/product/{}", zipf.draw(&mut fastrand::Rng::new()) + 1);
    let rounds = async {
        for (round, (cache, _)) in tier.caches.iter().cycle().enumerate() {
            sleep(CALM).await;
            let story = || format!("/news/story-{}", round + 1);
            info!(key = story(), "demo: a flash crowd arrives");
            clients(proxy, CROWD, &story, Instant::now() + CROWD_TIME).await;
            sleep(CALM).await;
            info!(backend = cache.name, "demo: a cache fails");
            cache.down.set(true);
            sleep(OUTAGE).await;
            cache.down.set(false);
            sleep(CALM).await;
        }
    };
    let _ = tokio::join!(clients(proxy, CLIENTS, &browse, until), timeout(limit, rounds));
    tier.caches.iter().for_each(|(cache, _)| cache.down.set(false));
    info!("demo: the traffic has ended");
}

async fn clients(proxy: SocketAddr, count: usize, target: &dyn Fn() -> String, until: Instant) {
    let session = async || -> Result<()> {
        let mut client = Client::connect(proxy).await?;
        while Instant::now() < until {
            client.get(&target()).await?;
            sleep(Duration::from_millis(fastrand::u64(..10))).await;
        }
        Ok(())
    };
    let persist = async || {
        while session().await.is_err() && Instant::now() < until {
            sleep(Duration::from_millis(200)).await;
        }
    };
    join_all((0..count).map(|_| persist())).await;
}
