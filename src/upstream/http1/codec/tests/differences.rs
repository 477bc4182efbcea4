//! Every way in which the codec means to differ from hyper's client, each with its reason.
//!
//! A difference is not an excuse to skip a case. It either changes the input into one that hyper
//! should read as the codec reads the original, or it changes hyper's result in one stated way.
//! Whether it applies is worked out here from the bytes, without the codec's helpers.

use std::collections::BTreeSet;

use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Method, StatusCode};

use super::codec::Error;
use super::generator::Case;
use super::hyper_client::{self, Seen, Verdict};
use super::oracle::{DEFAULT_LIMITS, HOP_BY_HOP, NEVER_TRAILERS};
use super::reading::{Response, split};
use super::sent_head::{SentHead, elements, heads};

macro_rules! differences {
    ($($(#[$reason:meta])* $name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Difference { $($(#[$reason])* $name,)* }

        pub const ALL: &[Difference] = &[$(Difference::$name,)*];
    };
}

differences! {
    /// A proxy removes the fields that are for one hop (RFC 9110, 7.6.1). hyper leaves that to us.
    HopByHopFieldsRemoved,
    /// The same goes for trailers, and for those that bear on framing or routing (RFC 9110, 6.5.1).
    TrailersCleaned,
    /// A repeated length may be passed on only as one number (RFC 9110, 8.6).
    LengthsMerged,
    /// An invalid length may not be passed on (RFC 9110, 8.6), even where it frames nothing.
    InvalidLengthRemoved,
    /// hyper keeps the two largest lengths as markers and refuses them. The codec needs no markers.
    LargestLengthsAccepted,
    /// limpet removes `Transfer-Encoding` and undoes only `chunked`, so with any other coding the
    /// client would take coded bytes for the content. hyper hands them over as they are.
    OtherCodingRefused,
    /// Empty elements of a list do not count (RFC 9110, 5.6.1.2). hyper takes the one at the end of
    /// `chunked,` for another coding, and reads until the close.
    EmptyCodingIgnored,
    /// A byte beyond ASCII makes hyper overlook a whole `Connection` line, even a `close` in it.
    ConnectionBeyondAsciiRead,
    /// Any whitespace may part the words of a status line (RFC 9112, 4). hyper refuses a second
    /// space before the code, and takes one after it for a part of the reason.
    StatusLineSpacesSkipped,
    /// A fold becomes one or more spaces (RFC 9112, 5.2). hyper adds one more for a blank line.
    BlankFoldSkipped,
    /// The grammar allows no control character in an extension (RFC 9112, 7.1.1). hyper minds only
    /// CR and LF.
    ControlInExtensionRefused,
    /// Both a length and chunks are a sign of response splitting (RFC 9112, 6.3).
    NoReuseAfterLengthAndChunks,
    /// A coding in HTTP/1.0 must end the connection (RFC 9112, 6.1). hyper overlooks it if the
    /// response has no body.
    NoReuseAfterCodingInHttp10,
    /// A backend that cannot state a length is not trusted to have left out the body.
    NoReuseAfterInvalidLength,
    /// A backend that announces a body on a 204 may go on to send it.
    NoReuseAfter204WithBody,
}

/// Changes a copy of the input. It keeps its length, so that it can be split in the same places.
type Rewrite = fn(&SentHead<'_>, &mut [u8]);

const REWRITES: [(Difference, Rewrite); 4] = [
    (Difference::StatusLineSpacesSkipped, single_space_the_status_line),
    (Difference::BlankFoldSkipped, drop_blank_folds),
    (Difference::EmptyCodingIgnored, drop_empty_codings),
    (Difference::ConnectionBeyondAsciiRead, make_connection_ascii),
];

/// What the codec should make of a case, going by hyper, and the differences that had an effect.
pub async fn expected(
    case: &Case,
    ours: Option<&Response>,
) -> (Option<Seen>, BTreeSet<Difference>) {
    let mut used = BTreeSet::new();
    let mut bytes = case.bytes.clone();
    let mut seen = ask_hyper(case, &bytes, &mut used).await;
    for (difference, rewrite) in REWRITES {
        let before = bytes.clone();
        for head in heads(&before) {
            rewrite(&head, &mut bytes);
        }
        if bytes != before {
            let now_seen = ask_hyper(case, &bytes, &mut used).await;
            used.extend((now_seen != seen).then_some(difference));
            seen = now_seen;
        }
    }
    let Some(head) = heads(&bytes).pop().filter(SentHead::is_final) else { return (seen, used) };

    let has_body = case.method != Method::HEAD && !matches!(head.code, 101 | 204 | 304);
    let Some(mut seen) = seen else {
        // hyper shows nothing to compare with. The oracle still holds the body to the length.
        if has_body && head.code >= 200 && !head.has_coding() && head.length() >= Some(u64::MAX - 1)
        {
            used.insert(Difference::LargestLengthsAccepted);
            return (Some(ours.expect("the length is valid").clone().into()), used);
        }
        return (None, used);
    };
    if head.has_coding() && !head.is_chunked() && has_body {
        return (None, [Difference::OtherCodingRefused].into());
    }
    used.extend(settle_length(&head, &mut seen.fields));
    if let Some(ours) = ours.filter(|ours| stopped_at_control_in_extension(ours)) {
        assert!(seen.body.starts_with(&ours.body));
        let verdict = Verdict::BrokenBody;
        let body = seen.body.slice(..ours.body.len());
        let stopped = Seen { body, trailers: HeaderMap::new(), verdict, ..seen.clone() };
        used.extend((stopped != seen).then_some(Difference::ControlInExtensionRefused));
        seen = stopped;
    }
    if let Some(doubt) = doubt_about_reuse(&head).filter(|_| seen.verdict == Verdict::Reusable) {
        used.insert(doubt);
        seen.verdict = Verdict::NotReusable;
    }
    (Some(seen), used)
}

/// hyper's reading, without the fields and trailers that a proxy does not pass on.
async fn ask_hyper(case: &Case, bytes: &[u8], used: &mut BTreeSet<Difference>) -> Option<Seen> {
    let pieces = split(bytes, case.lengths.iter().copied().cycle());
    let mut seen = hyper_client::read(&case.method, DEFAULT_LIMITS, &pieces).await?;
    let lines = seen.fields.get_all("connection").iter();
    let named = lines.flat_map(|line| elements(line.as_bytes()));
    let mut names: Vec<_> =
        named.filter(|name| name != "host" && name != CONTENT_LENGTH.as_str()).collect();
    names.extend(HOP_BY_HOP.map(String::from));
    for name in &names {
        let is_kept = seen.status == StatusCode::SWITCHING_PROTOCOLS && name == "upgrade";
        if !is_kept && seen.fields.remove(name).is_some() {
            used.insert(Difference::HopByHopFieldsRemoved);
        }
    }
    for name in names.iter().map(String::as_str).chain(NEVER_TRAILERS) {
        used.extend(seen.trailers.remove(name).map(|_| Difference::TrailersCleaned));
    }
    Some(seen)
}

fn settle_length(head: &SentHead<'_>, fields: &mut HeaderMap) -> Option<Difference> {
    if !fields.contains_key(CONTENT_LENGTH) {
        return None;
    }
    match head.length() {
        Some(_) if head.elements("content-length").len() == 1 => None,
        Some(length) => {
            fields.insert(CONTENT_LENGTH, length.into());
            Some(Difference::LengthsMerged)
        }
        None => fields.remove(CONTENT_LENGTH).map(|_| Difference::InvalidLengthRemoved),
    }
}

fn stopped_at_control_in_extension(ours: &Response) -> bool {
    let line = ours.rest.iter().take_while(|byte| !b"\r\n".contains(byte));
    let mut extension = line.skip_while(|&&byte| byte != b';');
    ours.end == Err(Error::BadChunkLine)
        && extension.any(|&byte| byte.is_ascii_control() && byte != b'\t')
}

fn doubt_about_reuse(head: &SentHead<'_>) -> Option<Difference> {
    let has_length = head.values("content-length").next().is_some();
    if head.has_coding() && has_length {
        Some(Difference::NoReuseAfterLengthAndChunks)
    } else if head.has_coding() && head.is_http10 {
        Some(Difference::NoReuseAfterCodingInHttp10)
    } else if has_length && head.length().is_none() {
        Some(Difference::NoReuseAfterInvalidLength)
    } else if head.code == 204 && (head.has_coding() || head.length() > Some(0)) {
        Some(Difference::NoReuseAfter204WithBody)
    } else {
        None
    }
}

/// The spaces that are taken out become empty lines before the head, which both parsers skip.
fn single_space_the_status_line(head: &SentHead<'_>, bytes: &mut [u8]) {
    let text = bytes[head.place.clone()].trim_ascii_start();
    let mut rewritten = Vec::new();
    let mut spaces = 0;
    let mut is_in_reason = false;
    for &byte in text {
        is_in_reason |= byte == b'\n' || (spaces == 2 && byte != b' ');
        if is_in_reason || byte != b' ' || rewritten.last() != Some(&b' ') {
            spaces += usize::from(byte == b' ');
            rewritten.push(byte);
        }
    }
    if rewritten.len() < text.len() {
        let (padding, place) =
            bytes[head.place.clone()].split_at_mut(head.place.len() - rewritten.len());
        padding.fill(b'\n');
        place.copy_from_slice(&rewritten);
    }
}

fn drop_blank_folds(head: &SentHead<'_>, bytes: &mut [u8]) {
    for (_, place) in &head.fields {
        let lines = bytes[place.clone()].split_inclusive(|&byte| byte == b'\n');
        let mut value: Vec<_> =
            lines.filter(|line| !line.trim_ascii().is_empty()).flatten().copied().collect();
        value.resize(place.len(), b' ');
        bytes[place.clone()].copy_from_slice(&value);
    }
}

fn drop_empty_codings(head: &SentHead<'_>, bytes: &mut [u8]) {
    for place in head.values("transfer-encoding").filter(|_| head.is_chunked()) {
        bytes[place].iter_mut().filter(|byte| **byte == b',').for_each(|byte| *byte = b' ');
    }
}

/// A question mark is no more allowed in a field's name than the byte that it replaces.
fn make_connection_ascii(head: &SentHead<'_>, bytes: &mut [u8]) {
    for place in head.values("connection") {
        bytes[place].iter_mut().filter(|byte| !byte.is_ascii()).for_each(|byte| *byte = b'?');
    }
}
