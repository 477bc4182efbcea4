//! The innermost service: takes a request along its key's candidates until one answers.

use std::pin::{Pin, pin};
use std::rc::Rc;

use http::Response;
use http::header::SET_COOKIE;

use super::attempt::Attempt;
use super::error::Error;
use super::reply::Reply;
use super::request::{self, Request, Routed};
use super::retries::Retries;
use super::{Outbound, broadcast, session};
use crate::balance::Refusal;
use crate::clock::Time;
use crate::upstream::Fault;
use crate::{key, telemetry};

/// The future is boxed because it is large, and every layer above would otherwise copy it.
#[inline]
pub fn serve(
    mut routed: Routed,
    outbound: Rc<Outbound>,
) -> Pin<Box<impl Future<Output = Result<Response<Reply>, Error>>>> {
    Box::pin(async move {
        let state = routed.request.arrival.state.clone();
        let mut now = routed.request.arrival.time;
        // Once for the routed pool, and once more for each fallback.
        loop {
            let pool = &state.pools[routed.pool];
            if let Some(settings) = broadcast::applies(pool, &routed.request) {
                let Routed { request, pool } = routed;
                return Box::pin(broadcast::serve(request, pool, settings, outbound)).await;
            }
            let Request { head, upload, hop, client_ip, arrival } = &mut routed.request;
            let (key, new_cookie) = session::key(&pool.config, &request::facts(head, *client_ip));
            if let Some(key) = &key {
                pool.live.hot_keys.record(key);
            }
            arrival.record.note(|entry| {
                entry.pool = Some(pool.name.clone());
                let secret = key.as_deref().filter(|_| key::is_secret(&pool.config));
                entry.key = secret.map(telemetry::digest);
            });
            let call = hop.call(head, pool, arrival);
            let mut retries = Retries::new(pool);

            let refusal = loop {
                let attempt =
                    match Attempt::pick(pool, key.as_deref(), retries.tried(), now, arrival) {
                        Ok(attempt) => attempt,
                        Err(refusal) => break Some(refusal),
                    };
                let target = attempt.lease.peer.target.load_full();
                let sharing = hop.sharing(&arrival.client, *client_ip);
                let is_movable = call.repeatable && upload.will_be_kept();
                let outcome = {
                    let sent =
                        pin!(outbound.connections.send(&target, &call, upload, sharing, now));
                    let may_move_on = |now| is_movable && retries.may_move_on(now);
                    outbound.waiting.wait(&attempt.lease, now, sent, may_move_on).await
                };
                attempt.count_sent(upload.given());
                let Some(outcome) = outcome else {
                    retries.moved_on(&attempt.lease);
                    now = Time::now();
                    continue;
                };
                match outcome {
                    Ok(response) => {
                        retries.conclude(head, true);
                        let mut response = attempt.relay(response, head, arrival);
                        if let Some(cookie) = new_cookie {
                            response.headers_mut().append(SET_COOKIE, *cookie);
                        }
                        return Ok(response);
                    }
                    Err(Fault::Client(fault)) => return Err(Error::Client(fault)),
                    Err(Fault::Backend(failure)) => {
                        arrival.record.note(|entry| entry.details = Some(failure.to_string()));
                        now = Time::now();
                        let may_repeat = call.may_repeat(upload, &failure);
                        if !retries.failed(&attempt.lease, failure, may_repeat) {
                            break retries.refusal_of_another_try(now).filter(|_| may_repeat);
                        }
                    }
                }
            };
            retries.conclude(head, false);
            let may_fall_back = refusal == Some(Refusal::Nobody) && retries.all_unsent();
            match pool.fallback.filter(|_| may_fall_back) {
                Some(fallback) => routed.pool = fallback,
                None => {
                    let refused = Error::Refused(refusal.unwrap_or(Refusal::Nobody));
                    return Err(retries.last_failure().map_or(refused, Error::Backend));
                }
            }
        }
    })
}
