//! Fields that belong to one connection and are not passed on (RFC 9110, section 7.6.1).

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue};

/// What one pass over a head found, so that fields which are absent cost no look-up.
#[derive(Default)]
pub struct Found {
    pub connection: bool,
    pub transfer_encoding: bool,
    pub lengths: u32,
    /// `Connection` has a token other than `close` and `keep-alive`.
    names_fields: bool,
    rare: bool,
}

/// The other fields that are never passed on as they came.
#[inline]
fn is_rare(name: &str) -> bool {
    matches!(
        name,
        "keep-alive"
            | "proxy-connection"
            | "proxy-authorization"
            | "proxy-authenticate"
            | "te"
            | "upgrade"
            | "http2-settings"
    )
}

impl Found {
    #[inline]
    pub fn see(&mut self, name: &HeaderName, value: &HeaderValue) {
        match name.as_str() {
            "connection" => {
                self.connection = true;
                let is = |token: &[u8]| value.as_bytes().eq_ignore_ascii_case(token);
                self.names_fields |= !(is(b"keep-alive") || is(b"close"));
            }
            "transfer-encoding" => self.transfer_encoding = true,
            "content-length" => self.lengths += 1 + u32::from(value.as_bytes().contains(&b',')),
            other => self.rare |= is_rare(other),
        }
    }

    /// Whether the body has a transfer coding that hyper has not undone.
    pub fn has_other_coding(&self, headers: &HeaderMap) -> bool {
        self.transfer_encoding
            && !tokens(headers, TRANSFER_ENCODING).map(<[u8]>::to_ascii_lowercase).eq([b"chunked"])
    }

    pub fn accepts_trailers(&self, headers: &HeaderMap) -> bool {
        self.rare && has_token(headers, TE, b"trailers")
    }

    /// The protocols in `Upgrade`, if `Connection` asks for them.
    pub fn upgrade(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        if !self.names_fields || !has_token(headers, CONNECTION, b"upgrade") {
            return None;
        }
        // A tunnel that spoke HTTP/2 would carry requests past the routes and guards.
        let is_http = |token: &[u8]| {
            token.to_ascii_lowercase().starts_with(b"h2")
                || token.to_ascii_lowercase().starts_with(b"http/")
        };
        let offers: Vec<_> = tokens(headers, UPGRADE).filter(|token| !is_http(token)).collect();
        HeaderValue::from_bytes(&offers.join(&b", "[..])).ok().filter(|offers| !offers.is_empty())
    }

    /// Removes them, and leaves at most one statement of the body's length.
    #[inline]
    pub fn strip(&self, headers: &mut HeaderMap) {
        if self.names_fields {
            let named: Vec<_> = tokens(headers, CONNECTION)
                .filter_map(|token| HeaderName::from_bytes(token).ok())
                .collect();
            for name in named.iter().filter(|&name| name != HOST && name != CONTENT_LENGTH) {
                headers.remove(name);
            }
        }
        if self.connection {
            headers.remove(CONNECTION);
        }
        if self.rare {
            while let Some(name) = headers.keys().find(|name| is_rare(name.as_str())).cloned() {
                headers.remove(name);
            }
        }
        if self.transfer_encoding {
            headers.remove(TRANSFER_ENCODING);
            headers.remove(CONTENT_LENGTH);
        } else if self.lengths > 1 {
            // hyper has refused lengths that differ.
            let first = tokens(headers, CONTENT_LENGTH)
                .next()
                .and_then(|length| HeaderValue::from_bytes(length).ok());
            headers.extend(first.map(|length| (CONTENT_LENGTH, length)));
        }
    }
}

/// The elements of a comma-separated field, over all of its lines.
pub fn tokens(headers: &HeaderMap, name: HeaderName) -> impl DoubleEndedIterator<Item = &[u8]> {
    let elements = headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    elements.map(<[u8]>::trim_ascii).filter(|token| !token.is_empty())
}

fn has_token(headers: &HeaderMap, name: HeaderName, wanted: &[u8]) -> bool {
    tokens(headers, name).any(|token| token.eq_ignore_ascii_case(wanted))
}

/// Replaces the lines of a field with one, which ends with `last` if that is given.
pub fn join(
    headers: &mut HeaderMap,
    name: HeaderName,
    separator: &[u8],
    last: Option<&HeaderValue>,
) {
    let lines: Vec<_> = headers
        .get_all(&name)
        .into_iter()
        .chain(last)
        .map(HeaderValue::as_bytes)
        .filter(|line| !line.is_empty())
        .collect();
    if let Ok(joined) = HeaderValue::from_bytes(&lines.join(separator)) {
        headers.insert(name, joined);
    }
}
