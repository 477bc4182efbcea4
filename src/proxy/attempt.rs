//! One try at one backend, from the pick to the response that the client gets.

use http::request::Parts;
use http::{HeaderValue, Response};

use super::record::milliseconds;
use super::reply::{Reply, Streamed};
use super::request::Arrival;
use super::retries;
use crate::balance::{Reason, Strike};
use crate::clock::Time;
use crate::fleet::{self, Lease, Pick, Pool};
use crate::telemetry::CacheResult;
use crate::upstream::Download;

pub struct Attempt<'a> {
    pub lease: Lease,
    pool: &'a Pool,
    reason: Reason,
    picked_at: Time,
}

impl<'a> Attempt<'a> {
    #[inline]
    pub fn new(pick: Pick, pool: &'a Pool, now: Time, arrival: &Arrival) -> Self {
        let Pick { lease, reason, is_spread } = pick;
        if is_spread {
            pool.live.counters.local().spread.add(1);
        }
        if lease.is_withheld() {
            lease.log_serving_while_withheld(now);
        }
        lease.peer.counters.local().picks[reason].add(1);
        arrival.record.note(|entry| {
            entry.backend = Some(lease.name.clone());
            entry.reason = Some(reason.label());
            entry.attempts += 1;
            entry.details = None;
        });
        Self { lease, pool, reason, picked_at: now }
    }

    #[inline]
    pub fn count_sent(&self, bytes: u64) {
        if bytes > 0 {
            self.lease.peer.counters.local().sent.add(bytes);
        }
    }

    /// Counts the backend's response, and passes the lease on to its body.
    #[inline]
    pub fn relay(
        self,
        mut response: Response<Download>,
        request: &Parts,
        arrival: &Arrival,
    ) -> Response<Reply> {
        let Self { mut lease, pool, reason, picked_at } = self;
        let (status, now) = (response.status(), Time::now());
        let cache = CacheResult::of(response.headers());
        lease.peer.last_heard.set(now);
        let counters = lease.peer.counters.local();
        counters.responded(status, now.since(picked_at));
        counters.cache[cache].add(1);
        if pool.spares {
            pool.live.paces.observe(&lease, now.since(picked_at));
            if status.is_informational() || response.body().whole_length().is_none() {
                lease.begin_streaming();
            }
        }
        pool.live.counters.local().cached(reason, cache);
        arrival.record.note(|entry| {
            entry.cache = Some(cache.label());
            entry.first_byte_ms = Some(milliseconds(now.since(arrival.time)));
        });

        if pool.config.ejection.as_ref().is_some_and(|ejection| ejection.counts(status.as_u16())) {
            let strike = Strike::Status(retries::identity(request));
            fleet::blame(&lease, strike, &format_args!("status {}", status.as_u16()));
        } else {
            lease.answered();
        }
        if let Some(name) = &*pool.config.backend_header
            && let Ok(value) = HeaderValue::from_bytes(lease.name.as_bytes())
        {
            response.headers_mut().insert(&name.0, value);
        }
        let streamed = match response.body().whole_length() {
            None => Some(Streamed::new(retries::identity(request), now)),
            // A response without a body says nothing about whether the backend can complete one.
            Some(0) => None,
            Some(_) => {
                lease.peer.bodies.completed(now);
                None
            }
        };
        response.map(|download| Reply::relayed(download, lease, streamed, &arrival.record))
    }
}
