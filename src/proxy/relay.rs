//! Turns a backend's response into the client's.

use http::header::{CONNECTION, CONTENT_LENGTH, SET_COOKIE, TRAILER, UPGRADE};
use http::{HeaderValue, Response, StatusCode, Version};

use super::exchange::{Details, milliseconds};
use super::hop_by_hop::Found;
use super::reply::{Content, Relayed};
use super::{Tunnel, attempts};
use crate::balance::Reason;
use crate::clock::Time;
use crate::fleet::{Lease, Pool};
use crate::telemetry::{CacheResult, CacheSigns};
use crate::upstream::{Download, Failure, FailureKind};

/// Checks the head and removes what was meant for limpet alone.
#[inline]
pub fn settle_head(
    response: &mut Response<Download>,
    exchange: &Details,
) -> Result<CacheResult, Failure> {
    let switching = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    let headers = response.headers_mut();
    let (mut found, mut signs) = (Found::default(), CacheSigns::default());
    for (name, value) in headers.iter() {
        found.see(name, value);
        signs.see(name, value);
    }
    // hyper limits only the size of an HTTP/2 head.
    if headers.len() > *exchange.state.config.limits.header_fields as usize {
        return Err(Failure::sent(FailureKind::Protocol, "the response has too many fields"));
    }
    if found.has_other_coding(headers) {
        return Err(Failure::sent(
            FailureKind::Protocol,
            "the response has a transfer coding other than chunked",
        ));
    }
    let protocol = if switching { headers.get(UPGRADE).cloned() } else { None };
    found.strip(headers);
    if switching {
        let offered = |protocol: &HeaderValue| {
            let mut offers = exchange
                .upgrade
                .iter()
                .flat_map(|offers| offers.as_bytes().split(|&byte| byte == b','));
            offers.any(|offer| offer.trim_ascii().eq_ignore_ascii_case(protocol.as_bytes()))
        };
        let protocol = protocol.filter(offered);
        headers.insert(
            UPGRADE,
            protocol.ok_or_else(|| {
                Failure::sent(FailureKind::Protocol, "a 101 that nobody asked for")
            })?,
        );
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    }
    Ok(signs.result())
}

/// How a request came to be answered.
pub struct Served<'a> {
    pub pool: &'a Pool,
    pub lease: Lease,
    pub reason: Reason,
    pub cache: CacheResult,
    pub asked: Time,
    pub new_cookie: Option<Box<HeaderValue>>,
}

impl Served<'_> {
    #[inline]
    pub fn relay(self, mut response: Response<Download>, exchange: &Details) -> Response<Content> {
        self.account(response.status(), exchange);
        let Self { pool, lease, new_cookie, .. } = self;
        let was_http2 =
            std::mem::replace(response.version_mut(), Version::HTTP_11) == Version::HTTP_2;
        let headers = response.headers_mut();
        let has_trailers =
            was_http2 && exchange.version == Version::HTTP_11 && headers.contains_key(TRAILER);
        if has_trailers {
            headers.remove(CONTENT_LENGTH);
        }
        if let Some(cookie) = new_cookie {
            headers.append(SET_COOKIE, *cookie);
        }
        if let Some(name) = &*pool.config.backend_header {
            headers.extend(
                HeaderValue::from_bytes(lease.name.as_bytes()).map(|value| (name.0.clone(), value)),
            );
        }
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return response.map(|download| {
                Content::Relayed(Box::new(Relayed { download, lease, has_trailers }))
            });
        }
        let (head, download) = response.into_parts();
        exchange.client.tunnel.set(Some(Box::new(Tunnel {
            backend: download,
            lease,
            _record: exchange.record.clone(),
        })));
        Response::from_parts(head, Content::NONE)
    }

    fn account(&self, status: StatusCode, exchange: &Details) {
        let (Self { pool, lease, cache, .. }, now) = (self, Time::now());
        lease.peer.counters.local().responded(status, now.since(self.asked));
        lease.peer.counters.local().cache[*cache].add(1);
        pool.live.counters.local().cached(self.reason, *cache);
        if pool.config.ejection.as_ref().is_some_and(|ejection| ejection.counts(status.as_u16())) {
            pool.blame(
                lease,
                Some(attempts::identity(&exchange.head)),
                &format_args!("status {status}"),
            );
        } else {
            lease.answered();
        }
        exchange.note(|entry| {
            (entry.cache, entry.first_byte_ms) =
                (Some(cache.label()), Some(milliseconds(now.since(exchange.started))));
        });
    }
}
