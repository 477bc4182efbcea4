//! Reads from a response whether the backend had it in its cache.

use http::{HeaderMap, HeaderValue};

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
    /// A cached response also replays the fields of caches behind the backend. Each cache adds its
    /// own after those that it got, so the last one that says anything is the nearest cache's.
    #[inline]
    pub fn of(response: &HeaderMap) -> Self {
        let mut lines = Lines::default();
        for (name, value) in response {
            match name.as_str() {
                "cache-status" => lines.add(Field::CacheStatus, value),
                "x-cache-status" => lines.add(Field::XCacheStatus, value),
                "x-varnish" => lines.add(Field::XVarnish, value),
                "x-cache" => lines.add(Field::XCache, value),
                "age" => lines.age_after = lines.age_after.or(Some(lines.count)),
                _ => {}
            }
        }
        lines.nearest_result()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Field {
    CacheStatus,
    XCacheStatus,
    XVarnish,
    XCache,
}

#[derive(Clone, Copy)]
struct Line<'a> {
    field: Field,
    value: &'a [u8],
    /// Whether an earlier line has the same name.
    is_repeated: bool,
}

/// More lines than any real chain of caches gives. Past this, each new one replaces the last.
const MAX_LINES: usize = 8;

/// The lines in which caches report, in the order of the header map: names as they first came, each
/// with all of its lines.
#[derive(Default)]
struct Lines<'a> {
    lines: [Option<Line<'a>>; MAX_LINES],
    count: usize,
    /// How many of them come before `Age`, if there is one.
    age_after: Option<usize>,
}

impl<'a> Lines<'a> {
    #[inline]
    fn add(&mut self, field: Field, value: &'a HeaderValue) {
        let is_repeated = self.lines[..self.count].iter().flatten().any(|line| line.field == field);
        self.count = MAX_LINES.min(self.count + 1);
        self.lines[self.count - 1] = Some(Line { field, value: value.as_bytes(), is_repeated });
    }

    #[inline]
    fn nearest_result(mut self) -> CacheResult {
        loop {
            let lines = self.lines[..self.count].iter().enumerate();
            let nearest = lines
                .filter_map(|(place, line)| Some((place, (*line)?)))
                .reduce(|a, b| if self.is_nearer(a.1, b.1) { a } else { b });
            let Some((place, Line { field, value, .. })) = nearest else {
                return CacheResult::Unknown;
            };
            let result = match field {
                Field::CacheStatus => structured(value),
                Field::XCacheStatus | Field::XCache => worded(value),
                Field::XVarnish => varnish(value),
            };
            if result != CacheResult::Unknown {
                return result;
            }
            self.lines[place] = None;
        }
    }

    /// Whether `earlier` is from a nearer cache, although the map has it before `later`.
    #[inline]
    fn is_nearer(&self, earlier: Line, later: Line) -> bool {
        match (earlier.field, later.field) {
            (one, other) if one == other => false,
            // The map has moved a repeated line up to the first of its name. The values of an
            // HTTP/1 head are slices of one buffer, so their addresses still tell the order.
            _ if earlier.is_repeated && earlier.value.as_ptr() > later.value.as_ptr() => true,
            // Caches written in Go sort their fields, which puts these after their own. Varnish
            // itself sends Age after X-Varnish, and never first.
            (Field::CacheStatus, Field::XCache) => true,
            (Field::CacheStatus, Field::XVarnish) => self.age_after == Some(0),
            // A cache before a Varnish passes its Age on. Without one, the order proves nothing.
            (Field::XVarnish, Field::XCache) => self.age_after.is_none(),
            _ => false,
        }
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
            ("x-cache-status: EXPIRED|x-varnish: 5 3", "hit"),
            ("cache-status: Origin; hit|x-varnish: 5|age: 0", "miss"),
            ("cache-status: Origin; hit|x-cache-status: MISS", "miss"),
            ("x-varnish: 5|age: 0|x-cache-status: HIT", "hit"),
            ("x-varnish: 5 3|age: 9|x-cache: MISS", "miss"),
            ("x-varnish: 5 3|age: 9|x-cache: node-7", "hit"),
            ("x-varnish: 9|x-cache-status: MISS|x-varnish: 5 3|age: 9", "hit"),
            ("x-varnish: 9|x-varnish: 5 3|age: 9|x-cache-status: MISS", "miss"),
            ("x-cache-status: MISS|x-varnish: 5|age: 0|x-cache-status: HIT", "hit"),
            ("x-cache-status: HIT|x-cache-status: HIT|x-varnish: 5|age: 0", "miss"),
            ("x-cache-status: HIT|x-cache-status: -", "hit"),
            ("age: 9|cache-status: Edge; hit|x-cache: MISS|x-varnish: 5", "hit"),
            ("x-varnish: 9|x-varnish: 5 3|x-cache: Miss from cloudfront", "hit"),
            ("age: 7", "unknown"),
        ];
        for (fields, expected) in cases {
            let lines = fields.split('|').filter_map(|field| field.split_once(": "));
            let head =
                lines.map(|(name, value)| (name.parse().unwrap(), HeaderValue::from_static(value)));
            assert_eq!(CacheResult::of(&head.collect()).label(), expected, "{fields}");
        }
    }
}
