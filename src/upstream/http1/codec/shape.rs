//! Remembers what the heads that keep coming have in common.
//!
//! A site's responses differ in their values, but have few *shapes*: a status line and a sequence of
//! field names. Checking, hashing and sorting those is most of the cost of a head. So httparse reads
//! the first head of each shape, and a later one only has to be recognised, byte for byte. Anything
//! that is not written in the plainest way goes to httparse every time, and the result is the same
//! as without this memory.

use std::cell::RefCell;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::error::{Error, Limits};
use crate::fields;

const MAX_REMEMBERED: usize = 16;
const MAX_REMEMBERED_FIELDS: usize = 48;
const MAX_REMEMBERED_HEAD: usize = 8 << 10;

/// hyper parses the client's next request into the map of this response. With this much room, that
/// request and the fields that limpet adds to it seldom make the map hash its names anew.
const LEAST_CAPACITY: usize = 24;

thread_local! {
    /// The most recently used comes first.
    static REMEMBERED: RefCell<Vec<Shape>> = const { RefCell::new(Vec::new()) };
}

pub struct Shape {
    pub status: StatusCode,
    /// `None` if it is the usual one for the status.
    pub reason: Option<Bytes>,
    pub is_http11: bool,
    /// The fields that limpet reads itself, each with its place in the head.
    pub control: Vec<(Role, usize)>,
    /// The fields that are passed on. Those that seldom change have the value that they had at first,
    /// and the others an empty one.
    passed: HeaderMap,
    /// For each value of `passed`, in the map's own order, the place of its field in the head.
    places: Vec<usize>,
    /// What stands between the values in a plainly written head: the status line with the first
    /// name, a line end with each further name, and at last a line end with the empty line.
    gaps: Vec<Vec<u8>>,
}

#[derive(Clone, Copy)]
pub enum Role {
    ContentLength,
    TransferEncoding,
    Connection,
    KeepAlive,
    Upgrade,
}

/// If `input` starts with a whole head of a remembered shape, calls `read` with that shape, the
/// head's values and its length.
#[inline]
pub fn recognise<'a, T>(
    input: &'a [u8],
    limits: Limits,
    read: impl FnOnce(&Shape, &[&'a [u8]], usize) -> T,
) -> Option<T> {
    let input = &input[..input.len().min(limits.bytes)];
    let mut values = [&input[..0]; MAX_REMEMBERED_FIELDS];
    REMEMBERED.with_borrow_mut(|remembered| {
        let (at, length) = (remembered.iter().enumerate())
            .filter(|(_, shape)| shape.field_count() <= limits.fields)
            .find_map(|(at, shape)| Some((at, shape.split(input, &mut values)?)))?;
        if at > 0 {
            remembered[..=at].rotate_right(1);
        }
        Some(read(&remembered[0], &values[..remembered[0].field_count()], length))
    })
}

impl Shape {
    /// `response` is what httparse made of a whole head.
    #[cold]
    pub fn of(response: &httparse::Response<'_, '_>) -> Result<Self, Error> {
        let status = response.code.and_then(|code| StatusCode::from_u16(code).ok());
        let status = status.ok_or(Error::Malformed(httparse::Error::Status))?;
        let (reason, minor) = (response.reason.unwrap_or(""), response.version.unwrap_or(0));
        let mut gaps = Vec::new();
        let mut gap = format!("HTTP/1.{minor} {} {reason}", status.as_u16()).into_bytes();
        let mut passed: HeaderMap = HeaderMap::with_capacity(LEAST_CAPACITY);
        let mut control = Vec::new();
        for (place, field) in response.headers.iter().enumerate() {
            gaps.push(
                [&std::mem::take(&mut gap), &b"\r\n"[..], field.name.as_bytes(), b": "].concat(),
            );
            let name = HeaderName::try_from(field.name)
                .map_err(|_| Error::Malformed(httparse::Error::HeaderName))?;
            control.extend(Role::of(&name).map(|role| (role, place)));
            if !fields::is_hop_by_hop(name.as_str()) {
                // The map groups the lines of one name, so each value notes where it came from.
                passed.try_append(name, place.into()).map_err(|_| Error::TooManyFields)?;
            }
        }
        gaps.push([&gap, &b"\r\n\r\n"[..]].concat());

        let mut places = Vec::new();
        for (name, value) in &mut passed {
            let place = value.to_str().ok().and_then(|text| text.parse::<usize>().ok());
            let place = place.ok_or(Error::TooManyFields)?;
            let text = is_a_setting(name.as_str()).then_some(response.headers[place].value);
            let remembered = text.and_then(|text| HeaderValue::from_bytes(text).ok());
            *value = remembered.unwrap_or(HeaderValue::from_static(""));
            places.push(place);
        }
        let reason = (Some(reason) != status.canonical_reason())
            .then(|| Bytes::copy_from_slice(reason.as_bytes()));
        Ok(Self { status, reason, is_http11: minor == 1, control, passed, places, gaps })
    }

    /// Does nothing unless `head`, which the shape was made from, would be recognised.
    pub fn remember(self, head: &[u8]) {
        let is_small =
            self.field_count() <= MAX_REMEMBERED_FIELDS && head.len() <= MAX_REMEMBERED_HEAD;
        if is_small
            && self.split(head, &mut [&head[..0]; MAX_REMEMBERED_FIELDS]) == Some(head.len())
        {
            REMEMBERED.with_borrow_mut(|remembered| {
                remembered.truncate(MAX_REMEMBERED - 1);
                remembered.insert(0, self);
            });
        }
    }

    /// The fields that are passed on. `convert` makes a field's value from one of `values`.
    #[inline]
    pub fn fill(
        &self,
        values: &[&[u8]],
        convert: impl Fn(&[u8]) -> Result<HeaderValue, Error>,
    ) -> Result<HeaderMap, Error> {
        let mut passed = self.passed.clone();
        for (slot, &place) in passed.values_mut().zip(&self.places) {
            if slot.as_bytes() != values[place] {
                *slot = convert(values[place])?;
            }
        }
        Ok(passed)
    }

    fn field_count(&self) -> usize {
        self.gaps.len() - 1
    }

    /// Finds the values of a head that has this shape, and gives the head's length.
    #[inline]
    fn split<'a>(&self, input: &'a [u8], values: &mut [&'a [u8]]) -> Option<usize> {
        let (first, later) = self.gaps.split_first()?;
        let mut rest = input.strip_prefix(&first[..])?;
        for (gap, value) in later.iter().zip(values) {
            (*value, rest) = rest.split_at_checked(printable_length(rest))?;
            if value.first() == Some(&b' ') || value.last() == Some(&b' ') {
                return None;
            }
            rest = rest.strip_prefix(&gap[..])?;
        }
        Some(input.len() - rest.len())
    }
}

impl Role {
    fn of(name: &HeaderName) -> Option<Self> {
        match name.as_str() {
            "content-length" => Some(Self::ContentLength),
            "transfer-encoding" => Some(Self::TransferEncoding),
            "connection" => Some(Self::Connection),
            "keep-alive" => Some(Self::KeepAlive),
            "upgrade" => Some(Self::Upgrade),
            _ => None,
        }
    }
}

/// Whether a field holds a site's setting, and not something about one object or one user.
fn is_a_setting(name: &str) -> bool {
    let is_known = matches!(
        name,
        "accept-ranges"
            | "alt-svc"
            | "cache-control"
            | "content-encoding"
            | "content-type"
            | "server"
            | "strict-transport-security"
            | "vary"
            | "via"
    );
    is_known
        || name.starts_with("access-control-")
        || name.ends_with("-policy")
        || name.ends_with("-options")
}

/// The number of bytes before the first ASCII control character.
#[inline]
fn printable_length(text: &[u8]) -> usize {
    const fn each(byte: u8) -> u64 {
        u64::from_le_bytes([byte; 8])
    }
    // Eight bytes are looked at together. Subtracting `limit` sets the top bit of a byte that is
    // below it. That may also disturb the bytes after it, but only the first one matters.
    let below = |word: u64, limit: u8| word.wrapping_sub(each(limit)) & !word & each(0x80);
    let (words, tail) = text.as_chunks::<8>();
    for (number, &word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(word);
        let controls = below(word, b' ') | below(word ^ each(0x7f), 1);
        if controls != 0 {
            return 8 * number + controls.trailing_zeros() as usize / 8;
        }
    }
    8 * words.len() + tail.iter().take_while(|byte| !byte.is_ascii_control()).count()
}
