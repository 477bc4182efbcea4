//! The innermost service: takes a request along its key's candidates until one answers.

use std::rc::Rc;

use http::Response;

use super::attempts::Attempts;
use super::relay::{self, Served};
use super::reply::Content;
use super::{Error, Exchange, broadcast, session};
use crate::balance::Refusal;
use crate::clock::Time;
use crate::upstream::{Connections, HeaderFields};
use crate::{key, telemetry};

pub async fn serve(
    mut exchange: Exchange,
    connections: Rc<Connections>,
) -> Result<Response<Content>, Error> {
    let state = exchange.state.clone();
    let (mut pool, mut now) = (&state.pools[exchange.pool], exchange.started);
    if let Some(settings) = broadcast::applies(pool, &exchange) {
        return Box::pin(broadcast::serve(&exchange, pool, settings, &connections)).await;
    }
    // Once for the routed pool, and once more for each fallback.
    loop {
        let (key, new_cookie) = session::key(&pool.config, &exchange);
        if let Some(key) = &key {
            pool.live.hot_keys.record(key);
        }
        exchange.note(|entry| {
            entry.pool = Some(pool.name.clone());
            entry.key =
                key.as_deref().filter(|_| key::is_secret(&pool.config)).map(telemetry::digest);
        });
        let fields = HeaderFields::new(std::mem::take(&mut exchange.head.headers));
        let (call, mut attempts) = (exchange.call(pool, &fields), Attempts::default());
        pool.live.budget.earn();

        let (error, nobody_left) = loop {
            let picked = pool.live.snapshot.load().pick(
                key.as_deref(),
                &attempts.tried,
                &pool.live.rotation,
                now,
            );
            let (lease, reason) = match picked {
                Ok(picked) => picked,
                Err(refusal) => {
                    let error =
                        attempts.last_failure.map_or(Error::Refused(refusal), Error::Backend);
                    break (error, refusal == Refusal::Nobody);
                }
            };
            lease.peer.counters.local().picks[reason].add(1);
            exchange.note(|entry| {
                (entry.backend, entry.reason) = (Some(lease.name.clone()), Some(reason.label()));
                entry.attempts += 1;
            });

            let target = lease.peer.target.load_full();
            let failure = match connections.send(&target, &call, now).await {
                Err(failure) => failure,
                Ok(mut response) => match relay::settle_head(&mut response, &exchange) {
                    Err(failure) => failure,
                    Ok(cache) => {
                        attempts.conclude(pool, &call, true);
                        let served = Served { pool, lease, reason, cache, asked: now, new_cookie };
                        return Ok(served.relay(response, &exchange));
                    }
                },
            };
            lease.peer.counters.local().sent.add(exchange.upload.take_sent());
            if let Some(fault) = exchange.upload.fault() {
                return Err(Error::Client(fault));
            }
            let kind = failure.kind;
            now = Time::now();
            if !attempts.failed(pool, &lease, failure, &call) {
                break (Error::Backend(kind), false);
            }
        };
        attempts.conclude(pool, &call, false);
        match pool.fallback.filter(|_| nobody_left && attempts.all_unsent()) {
            Some(fallback) => {
                (pool, exchange.head.headers) = (&state.pools[fallback], fields.get())
            }
            None => {
                exchange.upload.abandon();
                return Err(error);
            }
        }
    }
}
