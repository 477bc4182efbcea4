//! Sends PURGE and BAN to every backend, since overflow and failover leave copies on several.

use futures_util::stream::{self, StreamExt};
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{HeaderValue, Response, StatusCode};
use http_body_util::BodyExt;
use serde::Serialize;

use super::Error;
use super::exchange::Details;
use super::reply::Content;
use crate::balance::Refusal;
use crate::clock::Time;
use crate::config::{Broadcast, Cidr};
use crate::fleet::{Pool, Seat};
use crate::upstream::{Call, Connections, HeaderFields, Upload};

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
pub fn applies<'a>(pool: &'a Pool, exchange: &Details) -> Option<&'a Broadcast> {
    // Some caches match the method in any case, and the guard must not be weaker than they are.
    let method = exchange.head.method.as_str();
    pool.config.broadcast.as_ref().filter(|settings| {
        settings.methods.iter().any(|known| known.as_str().eq_ignore_ascii_case(method))
    })
}

pub async fn serve(
    exchange: &Details,
    pool: &Pool,
    settings: &Broadcast,
    connections: &Connections,
) -> Result<Response<Content>, Error> {
    exchange
        .note(|entry| (entry.pool, entry.reason) = (Some(pool.name.clone()), Some("broadcast")));
    // Caches trust the proxy's address, so this guard is the only one.
    if !exchange.client_ip.is_some_and(|client| Cidr::any_contains(&settings.allow, client)) {
        return Err(Error::BroadcastDenied);
    }
    let body = read_whole(&exchange.upload).await?;
    let mut headers = exchange.head.headers.clone();
    if headers.remove(TRANSFER_ENCODING).is_some() {
        headers.insert(CONTENT_LENGTH, body.len().into());
    }
    let fields = HeaderFields::new(headers);
    let snapshot = pool.live.snapshot.load_full();
    if snapshot.seats.is_empty() {
        return Err(Error::Refused(Refusal::Nobody));
    }
    let ask = async |seat| {
        let call = Call {
            upload: &Upload::whole(&body),
            repeatable: true,
            upgrade: false,
            ..exchange.call(pool, &fields)
        };
        send(seat, &call, connections).await
    };
    let mut results: Vec<_> =
        stream::iter(&snapshot.seats).map(ask).buffer_unordered(CONCURRENCY).collect().await;
    results.sort_by_key(|outcome| outcome.backend);
    exchange.note(|entry| entry.attempts = results.len());

    let ok = results.iter().all(|outcome| outcome.ok);
    let report = serde_json::json!({"pool": pool.name, "ok": ok, "results": results});
    let mut response = Response::new(Content::Own(format!("{report:#}\n").into()));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if !ok {
        *response.status_mut() = StatusCode::BAD_GATEWAY;
    }
    Ok(response)
}

async fn read_whole(upload: &Upload) -> Result<Vec<u8>, Error> {
    let (mut source, mut whole) = (upload.attempt(false), Vec::new());
    while let Some(frame) = source.frame().await {
        whole.extend(frame.map_err(Error::Client)?.data_ref().into_iter().flatten());
        if whole.len() > Upload::MAX_KEPT {
            return Err(Error::BroadcastTooLarge);
        }
    }
    Ok(whole)
}

async fn send<'a>(seat: &'a Seat, call: &Call<'_>, connections: &Connections) -> Outcome<'a> {
    let (backend, peer, asked) = (seat.backend.name.as_str(), &seat.backend.peer, Time::now());
    match connections.send(&peer.target.load_full(), call, asked).await {
        Ok(response) => {
            let status = response.status();
            peer.counters.local().responded(status, Time::now().since(asked));
            let _ =
                http_body_util::Limited::new(response.into_body(), MAX_DISCARDED).collect().await;
            // A cache without the object has nothing to purge.
            Outcome {
                backend,
                ok: status.is_success() || status == StatusCode::NOT_FOUND,
                status: Some(status.as_u16()),
                error: None,
            }
        }
        Err(failure) => {
            peer.failed(backend, &failure);
            Outcome { backend, ok: false, status: None, error: Some(failure.to_string()) }
        }
    }
}
