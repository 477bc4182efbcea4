//! Reads from a response whether the backend had it in its cache.

use http::HeaderMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheResult {
    Hit,
    Miss,
    /// The cache did not try.
    Bypass,
    Unknown,
}

impl CacheResult {
    pub const ALL: [Self; 4] = [Self::Hit, Self::Miss, Self::Bypass, Self::Unknown];

    pub fn label(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Miss => "miss",
            Self::Bypass => "bypass",
            Self::Unknown => "unknown",
        }
    }
}

impl CacheResult {
    /// A cached response also replays the fields of caches behind the backend. So the last entry of
    /// a field counts, and X-Cache, which origins' CDNs commonly set, counts least.
    #[inline]
    pub fn of(response: &HeaderMap) -> Self {
        let mut best = (0, Self::Unknown);
        for name in response.keys() {
            let (rank, read): (u8, fn(&[u8]) -> Self) = match name.as_str() {
                "cache-status" => (4, structured),
                "x-cache-status" => (3, worded),
                "x-varnish" => (2, varnish),
                "x-cache" => (1, worded),
                _ => continue,
            };
            if rank > best.0 {
                let results = response.get_all(name).into_iter().map(|line| read(line.as_bytes()));
                let last = results.rev().find(|&result| result != Self::Unknown);
                best = last.map_or(best, |result| (rank, result));
            }
        }
        best.1
    }
}

/// RFC 9211: `ExampleCache; hit` or `ExampleCache; fwd=uri-miss`.
fn structured(value: &[u8]) -> CacheResult {
    let member = split_outside_quotes(value, b',').last().unwrap_or_default();
    let mut results = split_outside_quotes(member, b';').skip(1).filter_map(|parameter| {
        match parameter.trim_ascii() {
            b"hit" | b"hit=?1" => Some(CacheResult::Hit),
            b"fwd=bypass" | b"fwd=method" => Some(CacheResult::Bypass),
            other => other.starts_with(b"fwd=").then_some(CacheResult::Miss),
        }
    });
    results.next().unwrap_or(CacheResult::Unknown)
}

fn split_outside_quotes(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    text.split(move |&byte| {
        quoted ^= byte == b'"' && !escaped;
        escaped = quoted && byte == b'\\' && !escaped;
        byte == separator && !quoted
    })
}

/// `HIT`, `TCP_MEM_HIT`, `Miss from cloudfront`, and the words of nginx's `$upstream_cache_status`.
fn worded(value: &[u8]) -> CacheResult {
    use CacheResult::{Bypass, Hit, Miss};
    const WORDS: [(&str, CacheResult); 9] = [
        ("hit", Hit),
        ("miss", Miss),
        ("stale", Hit),
        ("updating", Hit),
        ("revalidated", Hit),
        ("expired", Miss),
        ("bypass", Bypass),
        ("pass", Bypass),
        ("pipe", Bypass),
    ];
    let entry = value.rsplit(|&byte| byte == b',').next().unwrap_or(value);
    let meaning =
        |word: &[u8]| WORDS.iter().find(|(known, _)| word.eq_ignore_ascii_case(known.as_bytes()));
    entry
        .split(|byte| !byte.is_ascii_alphabetic())
        .find_map(meaning)
        .map_or(CacheResult::Unknown, |&(_, result)| result)
}

/// Varnish gives this request's id, and on a hit also that of the request that filled the cache.
fn varnish(value: &[u8]) -> CacheResult {
    let entry = value.rsplit(|&byte| byte == b',').next().unwrap_or(value);
    if entry.trim_ascii().contains(&b' ') { CacheResult::Hit } else { CacheResult::Miss }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_cache_s_word_counts() {
        let cases = [
            ("cache-status: Origin; hit, \"Edge, \\\"a; hit\"; fwd=uri-miss; stored", "miss"),
            ("cache-status: Edge; hit; detail=\"x, y\"", "hit"),
            ("cache-status: Edge; fwd=method", "bypass"),
            ("cache-status: hit", "unknown"),
            ("x-cache: HIT, MISS", "miss"),
            ("x-cache: TCP_MEM_HIT from miss.example", "hit"),
            ("x-cache: white", "unknown"),
            ("x-cache-status: EXPIRED|x-varnish: 5 3", "miss"),
            ("x-varnish: 9|x-varnish: 5 3|x-cache: Miss from cloudfront", "hit"),
            ("age: 7", "unknown"),
        ];
        for (fields, expected) in cases {
            let lines = fields.split('|').filter_map(|field| field.split_once(": "));
            let head = lines.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            assert_eq!(CacheResult::of(&head.collect()).label(), expected, "{fields}");
        }
    }
}
