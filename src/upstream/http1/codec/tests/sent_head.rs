//! Looks up what a head said as it was sent, without the codec's help. hyper's result will not do
//! for that, since it hides a length that stands beside a coding.

use std::collections::BTreeSet;
use std::ops::Range;

pub struct SentHead<'a> {
    input: &'a [u8],
    pub place: Range<usize>,
    pub code: u16,
    pub is_http10: bool,
    /// Each name, with the place of its value in the input.
    pub fields: Vec<(&'a str, Range<usize>)>,
}

/// The interim heads and the final one, as far as they are well formed.
pub fn heads(input: &[u8]) -> Vec<SentHead<'_>> {
    let mut heads: Vec<SentHead<'_>> = Vec::new();
    while !heads.last().is_some_and(SentHead::is_final) {
        let start = heads.last().map_or(0, |head| head.place.end);
        let mut slots = [httparse::EMPTY_HEADER; 32];
        let mut response = httparse::Response::new(&mut slots);
        let parsed = httparse::ParserConfig::default()
            .allow_multiple_spaces_in_response_status_delimiters(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response(&mut response, &input[start..]);
        let Ok(httparse::Status::Complete(length)) = parsed else { break };
        let fields = response.headers.iter().map(|field| {
            let at = field.value.as_ptr().addr() - input.as_ptr().addr();
            (field.name, at..at + field.value.len())
        });
        heads.push(SentHead {
            input,
            place: start..start + length,
            code: response.code.unwrap(),
            is_http10: response.version == Some(0),
            fields: fields.collect(),
        });
    }
    heads
}

impl SentHead<'_> {
    pub fn is_final(&self) -> bool {
        !matches!(self.code, 100 | 102..200)
    }

    pub fn values(&self, name: &str) -> impl Iterator<Item = Range<usize>> {
        let fields = self.fields.iter().filter(|(other, _)| other.eq_ignore_ascii_case(name));
        fields.map(|(_, place)| place.clone())
    }

    pub fn elements(&self, name: &str) -> Vec<String> {
        self.values(name).flat_map(|place| elements(&self.input[place])).collect()
    }

    pub fn has_coding(&self) -> bool {
        self.values("transfer-encoding").next().is_some()
    }

    pub fn is_chunked(&self) -> bool {
        let mut codings = self.elements("transfer-encoding");
        codings.retain(|coding| !coding.is_empty());
        codings == ["chunked"] && self.values("transfer-encoding").count() == 1
    }

    /// `None` if there is none, or if it is invalid.
    pub fn length(&self) -> Option<u64> {
        let number = |text: &String| text.parse().ok().filter(|_| !text.starts_with('+'));
        let numbers: BTreeSet<_> = self.elements("content-length").iter().map(number).collect();
        *numbers.first().filter(|_| numbers.len() == 1)?
    }
}

/// The elements of a list in lower case, with the empty ones.
pub fn elements(line: &[u8]) -> impl Iterator<Item = String> {
    let elements = line.split(|&byte| byte == b',');
    elements.map(|element| String::from_utf8_lossy(element.trim_ascii()).to_ascii_lowercase())
}
