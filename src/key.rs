//! Makes a request's key. What this gives for a request is as fixed as the hash is.

use std::borrow::Cow;
use std::net::IpAddr;

use http::HeaderMap;
use http::header::{COOKIE, HOST};

use crate::config::{KeyPart, Pool};

/// The parts of a request that a key can come from.
#[derive(Clone, Copy, Default)]
pub struct Facts<'a> {
    /// Stands in for the Host header.
    pub authority: Option<&'a str>,
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub headers: Option<&'a HeaderMap>,
    pub client: Option<IpAddr>,
}

impl<'a> Facts<'a> {
    pub fn host(&self) -> Cow<'a, str> {
        host_name(self.authority.or_else(|| self.headers?.get(HOST)?.to_str().ok()).unwrap_or(""))
    }
}

/// The key by `hash-key`, else by `hash-key-fallback`. A key of one plain part is not copied.
#[inline]
pub fn of<'a>(pool: &Pool, facts: &Facts<'a>) -> Option<Cow<'a, [u8]>> {
    join(pool, &pool.hash_key, facts).or_else(|| join(pool, &pool.hash_key_fallback, facts))
}

/// Whether `hash-key` gives a key without its fallback.
pub fn has_primary(pool: &Pool, facts: &Facts<'_>) -> bool {
    join(pool, &pool.hash_key, facts).is_some()
}

/// The key for something that a person typed or a log recorded. A target or URL is treated as a
/// request for it would be; anything else is the key itself.
pub fn of_text<'a>(pool: &Pool, text: &'a [u8]) -> Cow<'a, [u8]> {
    let in_url = |part: &KeyPart| {
        matches!(part, KeyPart::Path | KeyPart::Uri | KeyPart::Host | KeyPart::Query(_))
    };
    let key =
        str::from_utf8(text).ok().filter(|_| pool.hash_key.iter().all(in_url)).and_then(|text| {
            let after_scheme = text
                .split_once("://")
                .filter(|(scheme, _)| scheme.bytes().all(|b| b.is_ascii_alphabetic()));
            let rest = after_scheme.map_or(text, |(_, rest)| rest);
            let (host, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
            if !host.is_empty() && after_scheme.is_none() && !pool.hash_key.contains(&KeyPart::Host)
            {
                return None;
            }
            let target = target.split('#').next().unwrap_or(target);
            let (path, query) =
                target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query)));
            of(
                pool,
                &Facts {
                    authority: Some(host),
                    path: if path.is_empty() { "/" } else { path },
                    query,
                    ..Facts::default()
                },
            )
        });
    key.unwrap_or(Cow::Borrowed(text))
}

/// Whether the pool's keys may be session keys or credentials.
pub fn is_secret(pool: &Pool) -> bool {
    let secret = |part: &KeyPart| {
        matches!(part, KeyPart::Header(_) | KeyPart::Cookie { .. } | KeyPart::Query(_))
    };
    pool.hash_key.iter().chain(&pool.hash_key_fallback).any(secret)
}

/// The host in lower case, without its port or a final dot.
pub fn host_name(authority: &str) -> Cow<'_, str> {
    let host = match authority.rsplit_once(':') {
        Some((host, _)) if !authority.ends_with(']') => host,
        _ => authority,
    };
    let host = host.strip_suffix('.').unwrap_or(host);
    if host.bytes().any(|byte| byte.is_ascii_uppercase()) {
        host.to_ascii_lowercase().into()
    } else {
        host.into()
    }
}

/// The first value of this cookie that is not empty, without its quotes.
pub fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a [u8]> {
    let mut pairs = headers
        .get_all(COOKIE)
        .into_iter()
        .flat_map(|field| field.as_bytes().split(|&byte| byte == b';'));
    pairs.find_map(|pair| {
        let value = pair
            .trim_ascii()
            .strip_prefix(name.as_bytes())?
            .trim_ascii()
            .strip_prefix(b"=")?
            .trim_ascii();
        let bare =
            value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(value);
        (!bare.is_empty()).then_some(bare)
    })
}

/// The parts that are present, end to end.
#[inline]
fn join<'a>(pool: &Pool, parts: &[KeyPart], facts: &Facts<'a>) -> Option<Cow<'a, [u8]>> {
    let present =
        parts.iter().filter_map(|part| extract(pool, part, facts)).filter(|part| !part.is_empty());
    present.reduce(|mut key, part| {
        key.to_mut().extend_from_slice(&part);
        key
    })
}

#[inline]
fn extract<'a>(pool: &Pool, part: &KeyPart, facts: &Facts<'a>) -> Option<Cow<'a, [u8]>> {
    Some(match part {
        KeyPart::Path => path(pool, facts).as_bytes().into(),
        KeyPart::Uri => uri(pool, facts),
        KeyPart::Host => match facts.host() {
            Cow::Borrowed(host) => host.as_bytes().into(),
            Cow::Owned(host) => host.into_bytes().into(),
        },
        KeyPart::ClientIp => facts.client?.to_string().into_bytes().into(),
        KeyPart::Header(name) => {
            facts.headers?.get_all(name).iter().find(|value| !value.is_empty())?.as_bytes().into()
        }
        KeyPart::Cookie { name, .. } => cookie(facts.headers?, name)?.into(),
        KeyPart::Query(name) => {
            let mut pairs = facts.query?.split('&').filter_map(|pair| pair.split_once('='));
            pairs.find(|(key, value)| key == name && !value.is_empty())?.1.as_bytes().into()
        }
    })
}

fn path<'a>(pool: &Pool, facts: &Facts<'a>) -> &'a str {
    let cut = |depth| facts.path.match_indices('/').nth(depth).map(|(at, _)| &facts.path[..at]);
    Some(*pool.path_depth as usize).filter(|&depth| depth > 0).and_then(cut).unwrap_or(facts.path)
}

fn uri<'a>(pool: &Pool, facts: &Facts<'a>) -> Cow<'a, [u8]> {
    let path = path(pool, facts).as_bytes();
    let Some(query) = facts.query else { return path.into() };
    let mut key = Vec::with_capacity(path.len() + 1 + query.len());
    key.extend_from_slice(path);
    for pair in query.split('&') {
        let name = pair.split('=').next().unwrap_or(pair);
        if !pool.ignore_query.iter().any(|pattern| pattern.matches(name)) {
            key.push(if key.len() == path.len() { b'?' } else { b'&' });
            key.extend_from_slice(pair.as_bytes());
        }
    }
    key.into()
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;
    use serde_json::{Value, json};

    use super::*;

    fn pool(mut settings: Value) -> Pool {
        settings["backends"] = json!("a:1");
        let loaded = crate::config::from_json(&json!({"listen": ":0", "pools": {"p": settings}}));
        loaded.unwrap().config.pools.into_values().next().unwrap()
    }

    #[test]
    fn each_form_gives_its_recorded_key() {
        let cases = [
            (json!({}), "/a/b?x=1", "/a/b"),
            (json!({}), "https://Example.com", "/"),
            (json!({}), "user?42", "user?42"),
            (json!({}), "/go/http://b/c", "/go/http://b/c"),
            (json!({"path-depth": 2}), "/a/b/c", "/a/b"),
            (json!({"path-depth": 2}), "/a/b", "/a/b"),
            (json!({"hash-key": "uri"}), "/a?b=2&&a=1", "/a?b=2&&a=1"),
            (json!({"hash-key": "uri"}), "/a?", "/a?"),
            (json!({"hash-key": "uri", "ignore-query": "utm_*"}), "/a?utm_x=1&v=2&utm_y", "/a?v=2"),
            (json!({"hash-key": "uri", "ignore-query": "utm_*"}), "/a?utm_x=1", "/a"),
            (json!({"hash-key": "host"}), "http://[::1]:80/a", "[::1]"),
            (json!({"hash-key": ["host", "path"]}), "EXAMPLE.com.:80/a", "example.com/a"),
            (json!({"hash-key": {"query": "id"}}), "/a?xid=1&id=&id=7&id=8", "7"),
            (json!({"hash-key": {"header": "x"}}), "/a?b", "/a?b"),
        ];
        for (settings, text, key) in cases {
            assert_eq!(of_text(&pool(settings), text.as_bytes()), key.as_bytes(), "{text}");
        }
    }

    #[test]
    fn a_cookie_and_a_parameter_are_found_among_arbitrary_bytes() {
        let all = pool(json!({
            "hash-key": ["host", "uri", {"query": "id"}],
            "path-depth": 1,
            "ignore-query": "?*x",
        }));
        let by_query = pool(json!({"hash-key": {"query": "sid"}}));
        let mut rng = fastrand::Rng::with_seed(6);
        for _ in 0..5000 {
            let mut byte =
                |_| if rng.bool() { rng.u8(32..) } else { *rng.choice(b"/?&=;:\"[] id").unwrap() };
            let noise: Vec<u8> =
                (0..24).map(&mut byte).filter(|byte| !b"\x7fs#".contains(byte)).collect();
            let text = String::from_utf8_lossy(&noise);
            assert!(of_text(&all, text.as_bytes()).len() <= 2 * text.len() + 1);
            assert_eq!(*of_text(&by_query, format!("/?{text}&sid=7&{text}").as_bytes()), *b"7");

            let mut headers = HeaderMap::new();
            headers.append(COOKIE, HeaderValue::from_bytes(&noise).unwrap());
            assert_eq!(cookie(&headers, "sid"), None);
            headers.append(
                COOKIE,
                HeaderValue::from_bytes(&[&noise, &b"; sid=\"7\";"[..], &noise].concat()).unwrap(),
            );
            assert_eq!(cookie(&headers, "sid"), Some(&b"7"[..]));
        }
    }
}
