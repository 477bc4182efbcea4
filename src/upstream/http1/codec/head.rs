//! Parses a response head, and works out from it how the body is framed.

use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::header::{CONTENT_LENGTH, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use httparse::{ParserConfig, Status};

use super::body::BodyDecoder;
use super::error::{Error, Limits, MAX_INTERIM_RESPONSES};
use super::shape::{self, Role, Shape};
use crate::fields::{self, ConnectionOptions};

/// Up to this size, a head that comes in pieces is parsed after each, so that a bad one is refused
/// at once. Past it, that would be work that grows with the square of the size.
const EAGERLY_PARSED: usize = 4 << 10;

pub struct HeadParser {
    limits: Limits,
    is_head_request: bool,
    /// How much of the input is known to hold no whole head.
    scanned: usize,
    interim_responses: u32,
}

/// The head of a final response, or of a 101.
pub struct Head {
    pub status: StatusCode,
    /// `None` if it is the usual one for the status.
    pub reason: Option<Bytes>,
    /// Without the hop-by-hop ones, and with at most one length. A 101 keeps `Upgrade`.
    pub fields: HeaderMap,
    pub body: BodyDecoder,
    pub reuse: Reuse,
    /// The head as it came.
    pub raw: Bytes,
}

/// Whether the connection may carry another request, if the body ends exactly and nothing follows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reuse {
    Never,
    Allowed,
    /// The backend has said that it closes the connection after this long without a request.
    Within(Duration),
}

impl HeadParser {
    pub fn new(method: &Method, limits: Limits) -> Self {
        Self { limits, is_head_request: method == Method::HEAD, scanned: 0, interim_responses: 0 }
    }

    /// `None` until the head is whole. Interim responses before it are skipped.
    #[inline]
    pub fn parse(&mut self, input: &mut Bytes) -> Result<Option<Head>, Error> {
        while self.is_worth_parsing(input) {
            let Some(head) = self.parse_one(input)? else { break };
            if !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS {
                return Ok(Some(head));
            }
            self.scanned = 0;
            self.interim_responses += 1;
            if self.interim_responses > MAX_INTERIM_RESPONSES {
                return Err(Error::TooManyInterim);
            }
        }
        self.scanned = input.len();
        if input.len() >= self.limits.bytes { Err(Error::HeadTooLarge) } else { Ok(None) }
    }

    fn is_worth_parsing(&self, input: &[u8]) -> bool {
        if self.scanned < EAGERLY_PARSED {
            return !input.is_empty();
        }
        // The empty line may have begun in the last two bytes of the old input.
        let new = &input[self.scanned.saturating_sub(2).min(input.len())..];
        new.windows(2).any(|end| end == b"\n\n") || new.windows(3).any(|end| end == b"\n\r\n")
    }

    #[inline]
    fn parse_one(&self, input: &mut Bytes) -> Result<Option<Head>, Error> {
        let read =
            |shape: &Shape, values: &[&[u8]], length| self.read(&input[..length], shape, values);
        let head = match shape::recognise(input, self.limits, read) {
            Some(head) => Some(head?),
            None => self.parse_unknown(input)?,
        };
        input.advance(head.as_ref().map_or(0, |head| head.raw.len()));
        Ok(head)
    }

    fn parse_unknown(&self, input: &[u8]) -> Result<Option<Head>, Error> {
        let slots = &mut vec![MaybeUninit::uninit(); self.limits.fields];
        let mut response = httparse::Response::new(&mut []);
        // A proxy may, or must, mend these three and pass the response on (RFC 9112, sections 4,
        // 5.1 and 5.2). The client gets a head that is written anew.
        let parsed = ParserConfig::default()
            .allow_multiple_spaces_in_response_status_delimiters(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response_with_uninit_headers(&mut response, input, slots);
        let length = match parsed {
            Ok(Status::Complete(length)) if length <= self.limits.bytes => length,
            Ok(Status::Complete(_)) => return Err(Error::HeadTooLarge),
            Ok(Status::Partial) => return Ok(None),
            Err(httparse::Error::TooManyHeaders) => return Err(Error::TooManyFields),
            Err(httparse::Error::Version) if !self.speaks_http(input) => {
                return Err(Error::NotHttp);
            }
            Err(cause) => return Err(Error::Malformed(cause)),
        };
        let head = &input[..length];
        shape::learn(head, &response, |shape, values, _| self.read(head, shape, values))?.map(Some)
    }

    /// `values` are slices of `head`.
    #[inline]
    fn read(&self, head: &[u8], shape: &Shape, values: &[&[u8]]) -> Result<Head, Error> {
        // The fields get slices of a copy, because they can outlive the response by far: HTTP/2 keeps
        // them in its table of fields, where a slice of the input would hold a whole read buffer.
        let raw = Bytes::copy_from_slice(head);
        let convert = |text: &[u8]| {
            let start = text.first().and_then(|first| head.element_offset(first)).unwrap_or(0);
            HeaderValue::from_maybe_shared(raw.slice(start..start + text.len()))
                .or_else(|_| unfold(text))
        };
        let mut fields = shape.fill(values, convert)?;
        let control = settle(&mut fields, shape, values, convert)?;
        let (body, reuse) = self.frame(shape.status, shape.is_http11, control)?;
        Ok(Head { status: shape.status, reason: shape.reason.clone(), fields, body, reuse, raw })
    }

    fn speaks_http(&self, input: &[u8]) -> bool {
        let first_line = input.iter().skip_while(|byte| b"\r\n".contains(byte));
        self.interim_responses > 0 || first_line.take(b"HTTP/".len()).eq(b"HTTP/")
    }

    /// The rules of RFC 9112, section 6.3, in their order.
    fn frame(
        &self,
        status: StatusCode,
        is_http11: bool,
        control: Control,
    ) -> Result<(BodyDecoder, Reuse), Error> {
        let Control { connection, length, coding, keep_alive_timeout } = control;
        if status.is_informational() {
            return Ok((BodyDecoder::with_length(0), Reuse::Never));
        }
        let is_coded = coding != Coding::None;
        let is_in_doubt = length == Length::Invalid
            || (is_coded && (length != Length::Absent || !is_http11))
            // A backend that announces a body on a 204 may well go on to send it.
            || (status == StatusCode::NO_CONTENT
                && (is_coded || matches!(length, Length::Known(1..))));
        let persists = !connection.close && (is_http11 || connection.keep_alive);
        let reuse = match keep_alive_timeout {
            _ if is_in_doubt || !persists => Reuse::Never,
            Some(timeout) => Reuse::Within(timeout),
            None => Reuse::Allowed,
        };
        let has_no_body = fields::has_no_body(self.is_head_request, status);
        match length {
            _ if has_no_body => Ok((BodyDecoder::with_length(0), reuse)),
            _ if coding == Coding::Other => Err(Error::UnknownCoding),
            _ if is_coded && !is_http11 => Err(Error::CodingInHttp10),
            _ if is_coded => Ok((BodyDecoder::chunked(self.limits, connection.named), reuse)),
            Length::Known(length) => Ok((BodyDecoder::with_length(length), reuse)),
            Length::Invalid => Err(Error::BadLength),
            Length::Absent => Ok((BodyDecoder::until_close(), Reuse::Never)),
        }
    }
}

/// What a head says about its own framing and its connection.
#[derive(Default)]
struct Control {
    connection: ConnectionOptions,
    length: Length,
    coding: Coding,
    keep_alive_timeout: Option<Duration>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Length {
    #[default]
    Absent,
    Known(u64),
    Invalid,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Coding {
    #[default]
    None,
    Chunked,
    Other,
}

/// Reads the fields that are meant for limpet, and applies them to those that are passed on.
#[inline]
fn settle(
    passed: &mut HeaderMap,
    shape: &Shape,
    values: &[&[u8]],
    convert: impl Fn(&[u8]) -> Result<HeaderValue, Error>,
) -> Result<Control, Error> {
    let mut control = Control::default();
    let mut is_length_plain = true;
    let mut protocols = Vec::new();
    for &(role, place) in &shape.control {
        let text = values[place];
        match role {
            Role::ContentLength => {
                is_length_plain &= control.length == Length::Absent && !text.contains(&b',');
                control.length = control.length.and(text);
            }
            Role::TransferEncoding => control.coding = control.coding.and(text),
            Role::Connection => control.connection.add_line(text),
            Role::KeepAlive => {
                let timeout = fields::elements(text).find_map(timeout_parameter);
                control.keep_alive_timeout = timeout.or(control.keep_alive_timeout);
            }
            Role::Upgrade if shape.status == StatusCode::SWITCHING_PROTOCOLS => {
                protocols.push(convert(text)?);
            }
            Role::Upgrade => {}
        }
    }

    fields::remove_all(passed, &control.connection.named);
    for protocol in protocols {
        passed.try_append(UPGRADE, protocol).map_err(|_| Error::TooManyFields)?;
    }
    match (control.length, control.coding) {
        (Length::Absent, _) => {}
        (Length::Known(_), Coding::None) if is_length_plain => {}
        (Length::Known(length), Coding::None) => {
            passed.try_insert(CONTENT_LENGTH, length.into()).map_err(|_| Error::TooManyFields)?;
        }
        _ => drop(passed.remove(CONTENT_LENGTH)),
    }
    Ok(control)
}

impl Coding {
    /// Over all lines, `chunked` must be the one and only coding.
    fn and(self, line: &[u8]) -> Self {
        let mut codings = fields::elements(line);
        let is_only_chunked = self == Self::None
            && codings.next().is_some_and(|first| first.eq_ignore_ascii_case(b"chunked"))
            && codings.next().is_none();
        if is_only_chunked { Self::Chunked } else { Self::Other }
    }
}

impl Length {
    /// A length may be repeated, on one line or several, if it is the same each time (RFC 9110,
    /// section 8.6).
    fn and(self, line: &[u8]) -> Self {
        line.split(|&byte| byte == b',').fold(self, |known, text| {
            match (known, decimal(text.trim_ascii())) {
                (Self::Absent, Some(length)) => Self::Known(length),
                (Self::Known(earlier), Some(length)) if earlier == length => known,
                _ => Self::Invalid,
            }
        })
    }
}

/// Digits only: `str::parse` would take a sign too.
fn decimal(text: &[u8]) -> Option<u64> {
    let append = |number: u64, &byte: &u8| {
        number.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into())
    };
    text.iter().try_fold(0, append).filter(|_| !text.is_empty())
}

/// The `timeout=5` of `Keep-Alive: timeout=5, max=100`.
fn timeout_parameter(parameter: &[u8]) -> Option<Duration> {
    let (name, value) = str::from_utf8(parameter).ok()?.split_once('=')?;
    let seconds = decimal(value.trim().trim_matches('"').as_bytes())?;
    name.trim().eq_ignore_ascii_case("timeout").then(|| Duration::from_secs(seconds))
}

/// Joins the lines of a folded value with single spaces.
#[cold]
fn unfold(value: &[u8]) -> Result<HeaderValue, Error> {
    let lines = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
    HeaderValue::from_bytes(&lines.join(&b' '))
        .map_err(|_| Error::Malformed(httparse::Error::HeaderValue))
}
