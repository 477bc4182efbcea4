//! Sends PURGE and BAN to every backend, since overflow and failover leave copies on several.

mod delivery;

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use futures_util::stream::{self, StreamExt};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Method, Response, StatusCode};

use super::Outbound;
use super::error::Error;
use super::record::Record;
use super::reply::Reply;
use super::request::Request;
use crate::balance::Refusal;
use crate::clock::Time;
use crate::config::{Broadcast, Cidr};
use crate::fleet::{Backend, Pool, Purge, State};
use crate::upstream::{ClientFault, FailureKind, Upload};
use delivery::{Deliveries, Outcome};

/// The healthy backends that are sent one purge at a time.
const CONCURRENCY: usize = 32;

#[inline]
pub fn applies<'a>(pool: &'a Pool, request: &Request) -> Option<&'a Broadcast> {
    settings_for(pool, &request.head.method)
}

/// Whether any pool broadcasts this method.
pub fn is_broadcast_anywhere(state: &State, method: &Method) -> bool {
    state.pools.iter().any(|pool| settings_for(pool, method).is_some())
}

#[inline]
fn settings_for<'a>(pool: &'a Pool, method: &Method) -> Option<&'a Broadcast> {
    // Some caches match the method in any case, and the guard must not be weaker than they are.
    pool.config.broadcast.as_ref().filter(|settings| {
        settings.methods.iter().any(|known| known.as_str().eq_ignore_ascii_case(method.as_str()))
    })
}

/// `pool` is a place among the pools of the request's config.
pub async fn serve(
    mut request: Request,
    pool: usize,
    settings: &Broadcast,
    outbound: Rc<Outbound>,
) -> Result<Response<Reply>, Error> {
    let state = request.arrival.state.clone();
    let Request { head, upload, hop, client_ip, arrival } = &mut request;
    arrival.record.note(|entry| {
        entry.pool = Some(state.pools[pool].name.clone());
        entry.reason = Some("broadcast");
    });
    // Caches trust the proxy's address, so this guard is the only one.
    if !client_ip.is_some_and(|client| Cidr::any_contains(&settings.allow, client)) {
        return Err(Error::BroadcastDenied);
    }
    let call = hop.call(head, &state.pools[pool], arrival);
    let body = if upload.is_empty() { None } else { Some(read(upload, call.waits.stall).await?) };
    let purge = Arc::new(Purge::new(&call, body, hop.signs_in));
    let (recipients, under_way) = state.pools[pool].live.recipients.begin_broadcast();
    let settings = settings.clone();

    // From here on it is a task of its own, which goes on if the sender leaves.
    let carried_out = tokio::task::spawn_local(async move {
        let _under_way = under_way;
        let Request { hop, client_ip, arrival, .. } = &request;
        let deliveries = Deliveries {
            purge: &purge,
            settings: &settings,
            outbound: &outbound,
            sharing: hop.sharing(&arrival.client, *client_ip),
            began: Time::now(),
        };
        report(&state.pools[pool], deliver(&deliveries, &recipients).await, &arrival.record)
    });
    carried_out.await.unwrap_or(Err(Error::Backend(FailureKind::Local)))
}

async fn read(upload: &mut Upload, stall: Duration) -> Result<Vec<u8>, Error> {
    let mut whole = Vec::new();
    // An attempt in the pool before a fallback may have read some of it.
    upload.rewind();
    loop {
        let next = tokio::time::timeout(stall, poll_fn(|cx| upload.poll_data(cx))).await;
        let Some(data) = next.unwrap_or(Err(ClientFault::Stalled)).map_err(Error::Client)? else {
            return Ok(whole);
        };
        whole.extend_from_slice(&data);
        if whole.len() > Upload::MAX_KEPT {
            return Err(Error::BroadcastTooLarge);
        }
    }
}

/// The backends that are out are all tried at once, so that however many hang, they hold up the
/// answer only once, and hold up no other backend's purge.
async fn deliver<'a>(deliveries: &Deliveries<'_>, all: &'a [Arc<Backend>]) -> Vec<Outcome<'a>> {
    let (healthy, out): (Vec<_>, Vec<_>) =
        all.iter().partition(|backend| backend.is_healthy(deliveries.began));
    let to = |backend| deliveries.to(backend);
    let healthy = stream::iter(healthy).map(to).buffer_unordered(CONCURRENCY).collect::<Vec<_>>();
    let (mut outcomes, more) = join(healthy, join_all(out.into_iter().map(to))).await;
    outcomes.extend(more);
    outcomes.sort_by_key(|outcome| outcome.backend);
    outcomes
}

fn report(pool: &Pool, outcomes: Vec<Outcome>, record: &Record) -> Result<Response<Reply>, Error> {
    let owed = outcomes.iter().filter(|outcome| outcome.is_owed).map(|outcome| outcome.backend);
    let results: Vec<_> = outcomes.iter().filter(|outcome| outcome.is_member).collect();
    if results.is_empty() {
        return Err(Error::Refused(Refusal::Nobody));
    }
    record.note(|entry| entry.attempts = results.len());

    let ok = results.iter().all(|outcome| outcome.ok);
    let owed: Vec<_> = owed.collect();
    let report = serde_json::json!({"pool": pool.name, "ok": ok, "owed": owed, "results": results});
    let mut response = Response::new(Reply::own(format!("{report:#}\n"), record));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if !ok {
        *response.status_mut() = StatusCode::BAD_GATEWAY;
    }
    Ok(response)
}
