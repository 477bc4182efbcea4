//! What both directions know about header fields: lists, the fields that are not passed on, and
//! the responses whose fields announce no body.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

/// Whether a final response has no body, whatever its fields say (RFC 9110, section 6.4.1).
#[inline]
pub fn has_no_body(is_head_request: bool, status: StatusCode) -> bool {
    is_head_request || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

/// Whether a field belongs to one connection and is never passed on as it came (RFC 9110, section
/// 7.6.1). `Connection` can name more.
#[inline]
pub fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authorization"
            | "proxy-authenticate"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

/// Whether a field is one in which a proxy tells the next who the client is and how it connected.
pub fn describes_the_client(name: &str) -> bool {
    const PREFIXES: [&str; 7] =
        ["x-forwarded-", "x-real-", "x-client-", "x-original-", "x-ssl-", "ssl-client-", "cf-"];
    let is_known = matches!(
        name,
        "forwarded"
            | "via"
            | "cdn-loop"
            | "client-cert"
            | "client-cert-chain"
            | "true-client-ip"
            | "fastly-client-ip"
    );
    is_known || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// The elements of one line of a comma-separated field.
#[inline]
pub fn elements(line: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    line.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|element| !element.is_empty())
}

/// The elements of a comma-separated field, over all of its lines.
pub fn list(headers: &HeaderMap, name: HeaderName) -> impl DoubleEndedIterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| elements(line.as_bytes()))
}

/// What the `Connection` lines of a head ask for.
#[derive(Default)]
pub struct ConnectionOptions {
    pub close: bool,
    pub keep_alive: bool,
    /// Further fields that are for this hop only. Host and the length are never among them, since
    /// the next hop would read another message without them.
    pub named: Vec<HeaderName>,
}

impl ConnectionOptions {
    #[inline]
    pub fn add_line(&mut self, line: &[u8]) {
        // Nearly every line is this one word.
        if line == b"keep-alive" {
            self.keep_alive = true;
            return;
        }
        for option in elements(line) {
            let is = |word: &str| option.eq_ignore_ascii_case(word.as_bytes());
            if is("close") {
                self.close = true;
            } else if is("keep-alive") {
                self.keep_alive = true;
            } else if !is("host") && !is("content-length") {
                self.named.extend(HeaderName::from_bytes(option));
            }
        }
    }
}

pub fn remove_if(headers: &mut HeaderMap, unwanted: impl Fn(&str) -> bool) {
    let names: Vec<_> = headers.keys().filter(|name| unwanted(name.as_str())).cloned().collect();
    remove_all(headers, &names);
}

#[inline]
pub fn remove_all(headers: &mut HeaderMap, names: &[HeaderName]) {
    for name in names {
        headers.remove(name);
    }
}

/// Removes the trailers that are for this hop only, and those that a recipient which merges
/// trailers into the head would take for framing or routing (RFC 9110, section 6.5.1).
pub fn clean_trailers(trailers: &mut HeaderMap, named_by_connection: &[HeaderName]) {
    remove_all(trailers, named_by_connection);
    remove_if(trailers, |name| {
        is_hop_by_hop(name) || matches!(name, "content-length" | "host" | "trailer")
    });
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
