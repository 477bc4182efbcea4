//! What must hold of the codec's reading of any bytes at all.
//!
//! The fuzz target includes this file, so it may use only the crates that the codec uses.

use http::header::{CONTENT_LENGTH, UPGRADE};
use http::{Method, StatusCode};

use super::codec::{Error, Limits, Reuse};
use super::reading::{NoResponse, Response, read, split};

/// Written out again, so that a name which goes missing from the codec's list is noticed.
pub const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "http2-settings",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// These could change the framing or routing for a recipient that merges trailers into the head.
pub const NEVER_TRAILERS: [&str; 3] = ["content-length", "host", "trailer"];

pub const DEFAULT_LIMITS: Limits = Limits { bytes: 64 << 10, fields: 256 };

/// Small enough for short inputs to run into.
pub const TIGHT_LIMITS: Limits = Limits { bytes: 128, fields: 4 };

const NEXT_RESPONSE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nsecret";

/// A fuzzer's input is four bytes of settings, and then what the backend sends.
///
/// In the first byte, bit 0 makes the request a HEAD and bit 1 makes the limits tight. The other
/// three, each plus one, are the lengths of the reads, over and over.
pub fn check_fuzz_input(input: &[u8]) {
    let Some(([options, lengths @ ..], bytes)) = input.split_first_chunk::<4>() else { return };
    let method = if options & 1 == 0 { Method::GET } else { Method::HEAD };
    let limits = if options & 2 == 0 { DEFAULT_LIMITS } else { TIGHT_LIMITS };
    check(&method, limits, bytes, &lengths.map(|length| usize::from(length) + 1));
}

/// Panics if a rule is broken. `lengths` are those of the reads, over and over.
pub fn check(method: &Method, limits: Limits, bytes: &[u8], lengths: &[usize]) {
    let read_in_pieces =
        |bytes: &[u8]| read(method, limits, &split(bytes, lengths.iter().copied().cycle()));
    let whole = read(method, limits, &[bytes]);
    assert_same(&whole, &read_in_pieces(bytes), bytes);
    let Ok(response) = whole else { return };
    check_fields(&response);
    check_length(method, &response, bytes);

    if response.end.is_ok() && response.reuse != Reuse::Never {
        let own = bytes.strip_suffix(&*response.rest).expect("the rest is the input's end");
        let both = [own, NEXT_RESPONSE].concat();
        let expected = Ok(Response { rest: NEXT_RESPONSE.into(), ..response });
        assert_eq!(read(method, limits, &[&both]), expected);
        assert_eq!(read_in_pieces(&both), expected);

        // If the response were whole without its last byte, that byte would be the next one's.
        let cut_short = read(method, limits, &[&own[..own.len() - 1]]);
        assert!(!cut_short.is_ok_and(|response| response.end.is_ok()), "it took a byte too many");
    }
}

/// Only the reason why a large, bad head gives no response may depend on the reads. It is not looked
/// at again until an empty line comes, so the close or the limit on its size may come first.
pub fn assert_same(
    whole: &Result<Response, NoResponse>,
    in_pieces: &Result<Response, NoResponse>,
    bytes: &[u8],
) {
    use NoResponse::{Closed, Refused};
    match (whole, in_pieces) {
        (
            Err(Refused(Error::NotHttp | Error::Malformed(_) | Error::TooManyFields)),
            Err(Closed | Refused(Error::HeadTooLarge)),
        ) if bytes.len() > 4 << 10 => {}
        // A head may be both bad and too large.
        (Err(Refused(_)), Err(Refused(Error::HeadTooLarge))) => {}
        _ => assert_eq!(whole, in_pieces, "the reads matter for {}", bytes.escape_ascii()),
    }
}

fn check_fields(response: &Response) {
    let is_switching = response.status == StatusCode::SWITCHING_PROTOCOLS;
    assert!(!response.status.is_informational() || is_switching, "an interim response is final");
    assert!(!is_switching || response.reuse == Reuse::Never, "reuse after a 101");
    for name in response.fields.keys() {
        let is_kept = is_switching && name == UPGRADE;
        assert!(is_kept || !HOP_BY_HOP.contains(&name.as_str()), "{name} is passed on");
    }
    for name in response.trailers.keys().map(|name| name.as_str()) {
        let is_barred = HOP_BY_HOP.contains(&name) || NEVER_TRAILERS.contains(&name);
        assert!(!is_barred, "{name} is passed on as a trailer");
    }
}

/// The client frames the body by the length that is passed on, so the two must agree.
fn check_length(method: &Method, response: &Response, bytes: &[u8]) {
    let mut lengths = response.fields.get_all(CONTENT_LENGTH).iter();
    let declared = lengths.next().map(|value| {
        assert!(value.as_bytes().iter().all(u8::is_ascii_digit), "the length is {value:?}");
        value.to_str().unwrap().parse::<u64>().expect("the length is a number")
    });
    assert_eq!(lengths.next(), None, "there is a second length");

    let has_no_body = method == Method::HEAD || matches!(response.status.as_u16(), 101 | 204 | 304);
    let expected = if has_no_body { Some(0) } else { declared };
    assert_eq!(response.announced, expected);
    if let Some(length) = expected {
        let sent = &bytes[response.body_start..];
        let (body, rest) = sent.split_at(length.min(sent.len() as u64) as usize);
        assert_eq!((&*response.body, &*response.rest), (body, rest));
        assert_eq!(response.end.is_ok(), body.len() as u64 == length);
    }
}
