//! Gives a client the cookie that its key is made from.

use std::borrow::Cow;

use http::HeaderValue;
use http::header::COOKIE;

use super::exchange::Details;
use super::forwarded;
use crate::config::{KeyPart, Pool};
use crate::key::{self, Facts};

/// The request's key, and the Set-Cookie value if a cookie had to be issued for it. That first
/// request gets the key that the client's later ones will have.
#[inline]
pub fn key(pool: &Pool, exchange: &Details) -> (Option<Vec<u8>>, Option<Box<HeaderValue>>) {
    let (facts, headers) = (exchange.facts(), &exchange.head.headers);
    let missing = |parts: &[KeyPart]| {
        parts.iter().find_map(|part| match part {
            KeyPart::Cookie { name, ttl: Some(ttl) } if key::cookie(headers, name).is_none() => {
                issue(name, ttl.0, exchange)
            }
            _ => None,
        })
    };
    let in_fallback =
        || missing(&pool.hash_key_fallback).filter(|_| !key::has_primary(pool, &facts));
    let Some((pair, field)) = missing(&pool.hash_key).or_else(in_fallback) else {
        return (key::of(pool, &facts).map(Cow::into_owned), None);
    };
    let mut headers = headers.clone();
    headers.append(COOKIE, pair);
    let key = key::of(pool, &Facts { headers: Some(&headers), ..facts }).map(Cow::into_owned);
    (key, Some(field.into()))
}

/// The cookie as the client will send it, and as the response sets it.
#[cold]
fn issue(
    name: &str,
    ttl: std::time::Duration,
    exchange: &Details,
) -> Option<(HeaderValue, HeaderValue)> {
    let mut random = [0; 16];
    getrandom::fill(&mut random).ok()?;
    let pair = format!("{name}={:032x}", u128::from_le_bytes(random));
    let secure = if forwarded::is_secure(&exchange.head.headers) { "; Secure" } else { "" };
    let field =
        format!("{pair}; Max-Age={}; Path=/; HttpOnly; SameSite=Lax{secure}", ttl.as_secs().max(1));
    Some((pair.try_into().ok()?, field.try_into().ok()?))
}
