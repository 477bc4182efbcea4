//! Gives a client the cookie that its key is made from.

use std::borrow::Cow;
use std::time::Duration;

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

use super::forwarded;
use crate::config::{KeyPart, Pool};
use crate::key::{self, Facts};

/// The request's key, and the Set-Cookie value if a cookie had to be issued for it. That first
/// request gets the key that the client's later ones will have.
#[inline]
pub fn key<'a>(
    pool: &Pool,
    facts: &Facts<'a>,
) -> (Option<Cow<'a, [u8]>>, Option<Box<HeaderValue>>) {
    let missing = |parts: &[KeyPart]| {
        let headers = facts.headers?;
        parts.iter().find_map(|part| match part {
            KeyPart::Cookie { name, ttl: Some(ttl) } if key::cookie(headers, name).is_none() => {
                issue(name, ttl.0, headers)
            }
            _ => None,
        })
    };
    let in_fallback =
        || missing(&pool.hash_key_fallback).filter(|_| !key::has_primary(pool, facts));
    let Some((pair, field)) = missing(&pool.hash_key).or_else(in_fallback) else {
        return (key::of(pool, facts), None);
    };
    let mut headers = facts.headers.cloned().unwrap_or_default();
    headers.append(COOKIE, pair);
    let key = key::of(pool, &Facts { headers: Some(&headers), ..*facts });
    (key.map(|key| key.into_owned().into()), Some(field.into()))
}

/// The cookie as the client will send it, and as the response sets it.
#[cold]
fn issue(name: &str, ttl: Duration, request: &HeaderMap) -> Option<(HeaderValue, HeaderValue)> {
    let mut random = [0; 16];
    getrandom::fill(&mut random).ok()?;
    let pair = format!("{name}={:032x}", u128::from_le_bytes(random));
    let secure = if forwarded::is_secure(request) { "; Secure" } else { "" };
    let field =
        format!("{pair}; Max-Age={}; Path=/; HttpOnly; SameSite=Lax{secure}", ttl.as_secs().max(1));
    Some((pair.try_into().ok()?, field.try_into().ok()?))
}
