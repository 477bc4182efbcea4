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
use super::{Outbound, admission, broadcast, session};
use crate::balance::Refusal;
use crate::clock::Time;
use crate::fleet::Admission;
use crate::upstream::Fault;
use crate::{key, telemetry};

/// A pool with only withheld backends tries its fallback first, and uses them if that has nobody either.
#[derive(Clone, Copy)]
enum Detour {
    Untaken,
    /// The place of the pool to go back to.
    From(usize),
    Failed,
}

/// The future is boxed because it is large, and every layer above would otherwise copy it.
#[inline]
pub fn serve(
    mut routed: Routed,
    outbound: Rc<Outbound>,
) -> Pin<Box<impl Future<Output = Result<Response<Reply>, Error>>>> {
    Box::pin(async move {
        let state = routed.request.arrival.state.clone();
        let mut now = routed.request.arrival.time;
        let mut detour = Detour::Untaken;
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

            let may_queue = !pool.config.timeouts.queue.0.is_zero();
            let (admission, heat) = pool.live.admit(key.as_deref(), may_queue, now);
            let mut picked = match admission {
                // A backend that has come up since the request arrived is not yet healthy at `now`.
                Admission::Decided(Err(Refusal::Nobody)) => {
                    pool.live.pick(key.as_deref(), heat, &[], Time::now())
                }
                Admission::Decided(picked) if picked.is_ok() || !may_queue => picked,
                _ => {
                    let wait = admission::wait(admission, pool, key.as_deref(), heat, arrival);
                    let picked = Box::pin(async {
                        tokio::select! {
                            picked = wait => Ok(picked),
                            fault = admission::read_ahead(upload) => Err(Error::Client(fault)),
                        }
                    });
                    let picked = picked.await?;
                    now = Time::now();
                    picked
                }
            };

            if let (Ok(pick), Some(fallback), Detour::Untaken) = (&picked, pool.fallback, detour)
                && pick.lease.is_withheld()
            {
                detour = Detour::From(std::mem::replace(&mut routed.pool, fallback));
                continue;
            }

            let refusal = loop {
                let attempt = match picked {
                    Ok(pick) => Attempt::new(pick, pool, now, arrival),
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
                match outcome {
                    Some(Ok(response)) => {
                        retries.conclude(head, true);
                        let mut response = attempt.relay(response, head, arrival);
                        if let Some(cookie) = new_cookie {
                            response.headers_mut().append(SET_COOKIE, *cookie);
                        }
                        return Ok(response);
                    }
                    Some(Err(Fault::Client(fault))) => return Err(Error::Client(fault)),
                    Some(Err(Fault::Backend(failure))) => {
                        arrival.record.note(|entry| entry.details = Some(failure.to_string()));
                        let may_repeat = call.may_repeat(upload, &failure);
                        if !retries.failed(&attempt.lease, failure, may_repeat) {
                            now = Time::now();
                            break retries.refusal_of_another_try(now).filter(|_| may_repeat);
                        }
                    }
                    None => retries.moved_on(&attempt.lease),
                }
                drop(attempt);
                // A retry does not wait for room: whichever backend it goes to is likely to miss.
                now = Time::now();
                picked = pool.live.pick(key.as_deref(), heat, retries.tried(), now);
            };
            retries.conclude(head, false);
            let may_fall_back = refusal == Some(Refusal::Nobody) && retries.all_unsent();
            match (pool.fallback.filter(|_| may_fall_back), detour) {
                (Some(fallback), _) => routed.pool = fallback,
                (None, Detour::From(first)) if retries.all_unsent() && upload.can_replay() => {
                    routed.pool = first;
                    detour = Detour::Failed;
                }
                (None, _) => {
                    let refused = Error::Refused(refusal.unwrap_or(Refusal::Nobody));
                    return Err(retries.last_failure().map_or(refused, Error::Backend));
                }
            }
        }
    })
}
