//! Checks a request and rewrites it, whatever its version, as HTTP/1.1 in origin form.

use http::header::{CONNECTION, COOKIE, EXPECT, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderValue, Method, Uri, Version};

use super::hop_by_hop::{self, Found};
use super::{Error, Exchange};

pub fn request(exchange: &mut Exchange) -> Result<(), Error> {
    let exchange = &mut **exchange;
    let (head, config) = (&mut exchange.head, &exchange.state.config);
    if head.method == Method::CONNECT {
        return Err(Error::Connect);
    }
    let (mut found, mut hosts, mut cookies, mut expects, mut bytes) =
        (Found::default(), 0, 0, false, 0);
    for (name, value) in &head.headers {
        bytes += name.as_str().len() + value.len() + ": \r\n".len();
        match name.as_str() {
            "host" if !is_host(value.as_bytes()) => {
                return Err(Error::BadRequest("the Host header is not valid"));
            }
            "host" => hosts += 1,
            "cookie" => cookies += 1,
            "expect" => expects |= value.as_bytes().eq_ignore_ascii_case(b"100-continue"),
            "via" | "forwarded" => exchange.has_forwarding_fields = true,
            other if other.starts_with("x-forwarded-") => exchange.has_forwarding_fields = true,
            _ => found.see(name, value),
        }
    }
    if head.version == Version::HTTP_2 {
        // hyper has applied both limits to HTTP/1. Cookies count once, as they would there.
        let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
        let fields = head.headers.len() - usize::saturating_sub(cookies, 1);
        if fields > *config.limits.header_fields as usize
            || bytes + target > *config.limits.header_bytes as usize
        {
            return Err(Error::HeadTooLarge);
        }
        // RFC 9113, section 8.2.1. An HTTP/1.1 backend would trim it, and so see another value.
        if head.headers.values().any(|value| value.as_bytes().trim_ascii().len() != value.len()) {
            return Err(Error::BadRequest("a field value has white space round it"));
        }
    }
    if found.has_other_coding(&head.headers) {
        return Err(Error::UnknownCoding);
    }
    settle_host(head, hosts)?;

    let upgrade = found.upgrade(&head.headers).filter(|_| head.version == Version::HTTP_11);
    let accepts_trailers = found.accepts_trailers(&head.headers);
    let headers = &mut head.headers;
    found.strip(headers);
    if cookies > 1 && headers.contains_key(COOKIE) {
        hop_by_hop::join(headers, COOKIE, b"; ", None);
    }
    if expects {
        // hyper tells the client to go on as soon as a backend is there to take the body.
        headers.remove(EXPECT);
    }
    if exchange.upload.is_chunked() {
        // Said outright, or hyper would take a GET to have no body.
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if let Some(protocols) = upgrade {
        exchange.upgrade = Some(protocols.clone());
        headers.insert(UPGRADE, protocols);
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    } else if accepts_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
        headers.insert(CONNECTION, HeaderValue::from_static("te"));
    }
    head.version = Version::HTTP_11;
    Ok(())
}

/// Leaves one Host. The target's own authority wins (RFC 9112, section 3.2.2) and is never dialled.
fn settle_host(head: &mut Parts, hosts: usize) -> Result<(), Error> {
    if hosts > 1 {
        return Err(Error::BadRequest("there is more than one Host header"));
    }
    if let Some(authority) = head.uri.authority() {
        let host =
            HeaderValue::from_str(authority.as_str()).ok().filter(|host| is_host(host.as_bytes()));
        let host = host
            .filter(|_| head.uri.scheme().is_some())
            .ok_or(Error::BadRequest("the target is not valid"))?;
        head.headers.insert(HOST, host);
        head.uri =
            head.uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/")).into();
    } else if hosts == 0 && head.version != Version::HTTP_10 {
        return Err(Error::BadRequest("there is no Host header"));
    }
    if is_asterisk(&head.uri) && head.method != Method::OPTIONS {
        return Err(Error::BadRequest("the target is not valid"));
    }
    Ok(())
}

fn is_asterisk(target: &Uri) -> bool {
    !target.path().starts_with('/')
}

fn is_host(host: &[u8]) -> bool {
    let is_plain = |name: &[u8]| {
        !name.is_empty()
            && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte))
    };
    let name = host
        .iter()
        .rposition(|byte| !byte.is_ascii_digit())
        .filter(|&at| host[at] == b':')
        .map_or(host, |at| &host[..at]);
    // The full parser, which copies, is only for IPv6 and the unusual.
    is_plain(name)
        || (!name.contains(&b'@')
            && Authority::try_from(name).is_ok_and(|parsed| parsed.host().len() == name.len()))
}
