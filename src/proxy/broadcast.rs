//! Sends PURGE and BAN to every backend, since overflow and failover leave copies on several.

use std::future::poll_fn;
use std::time::Duration;

use futures_util::stream::{self, StreamExt};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};
use serde::Serialize;

use super::error::Error;
use super::reply::Reply;
use super::request::Request;
use crate::balance::Refusal;
use crate::clock::Time;
use crate::config::{Broadcast, Cidr};
use crate::fleet::{Pool, Seat};
use crate::upstream::{Call, ClientFault, Connections, Download, Fault, Sharing, Upload};

const CONCURRENCY: usize = 32;
/// More of a backend's answer than this is not worth reading to keep the connection.
const MAX_DISCARDED: usize = 64 << 10;

#[derive(Serialize)]
struct Outcome<'a> {
    backend: &'a str,
    ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[inline]
pub fn applies<'a>(pool: &'a Pool, request: &Request) -> Option<&'a Broadcast> {
    // Some caches match the method in any case, and the guard must not be weaker than they are.
    let method = request.head.method.as_str();
    pool.config.broadcast.as_ref().filter(|settings| {
        settings.methods.iter().any(|known| known.as_str().eq_ignore_ascii_case(method))
    })
}

pub async fn serve(
    request: &mut Request,
    pool: &Pool,
    settings: &Broadcast,
    connections: &Connections,
) -> Result<Response<Reply>, Error> {
    let Request { head, upload, hop, client_ip, arrival } = request;
    arrival.record.note(|entry| {
        entry.pool = Some(pool.name.clone());
        entry.reason = Some("broadcast");
    });
    // Caches trust the proxy's address, so this guard is the only one.
    if !client_ip.is_some_and(|client| Cidr::any_contains(&settings.allow, client)) {
        return Err(Error::BroadcastDenied);
    }
    let call = Call { repeatable: true, upgrade: None, ..hop.call(head, pool, arrival) };
    let body = if upload.is_empty() { None } else { Some(read(upload, call.waits.stall).await?) };
    let snapshot = pool.live.snapshot.load_full();
    if snapshot.seats.is_empty() {
        return Err(Error::Refused(Refusal::Nobody));
    }
    let ask = |seat| {
        let upload = body.as_deref().map(Upload::whole).unwrap_or_default();
        send(seat, &call, upload, hop.sharing(&arrival.client, *client_ip), connections)
    };
    let mut results: Vec<_> =
        stream::iter(&snapshot.seats).map(ask).buffer_unordered(CONCURRENCY).collect().await;
    results.sort_by_key(|outcome| outcome.backend);
    arrival.record.note(|entry| entry.attempts = results.len());

    let ok = results.iter().all(|outcome| outcome.ok);
    let report = serde_json::json!({"pool": pool.name, "ok": ok, "results": results});
    let mut response = Response::new(Reply::own(format!("{report:#}\n"), &arrival.record));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if !ok {
        *response.status_mut() = StatusCode::BAD_GATEWAY;
    }
    Ok(response)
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

async fn send<'a>(
    seat: &'a Seat,
    call: &Call<'_>,
    mut upload: Upload,
    sharing: Sharing<'_>,
    connections: &Connections,
) -> Outcome<'a> {
    let (backend, peer) = (seat.backend.name.as_str(), &seat.backend.peer);
    let asked = Time::now();
    match connections.send(&peer.target.load_full(), call, &mut upload, sharing, asked).await {
        Ok(response) => {
            let status = response.status();
            peer.counters.local().responded(status, Time::now().since(asked));
            discard(response.into_body()).await;
            // A cache without the object has nothing to purge.
            let ok = status.is_success() || status == StatusCode::NOT_FOUND;
            Outcome { backend, ok, status: Some(status.as_u16()), error: None }
        }
        Err(fault) => {
            if let Fault::Backend(failure) = &fault {
                peer.failed(backend, failure);
            }
            Outcome { backend, ok: false, status: None, error: Some(fault.to_string()) }
        }
    }
}

async fn discard(mut download: Download) {
    let mut discarded = 0;
    while discarded <= MAX_DISCARDED
        && let Some(Ok(frame)) = poll_fn(|cx| download.poll_frame(cx)).await
    {
        discarded += frame.data_ref().map_or(0, |data| data.len());
    }
}
