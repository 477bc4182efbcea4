//! A request's header fields, for each attempt that needs them.

use std::cell::Cell;

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue};

/// The first attempt gets the map itself. hyper then parses the response into it, and later the
/// client's next request, so it is never allocated anew. Retries are rare and parse a flat copy.
pub struct HeaderFields {
    original: Cell<Option<HeaderMap>>,
    /// Each name and each value, ended by a line feed, which neither can hold.
    copy: Vec<u8>,
    pub(super) has_host: bool,
}

impl HeaderFields {
    #[inline]
    pub fn new(map: HeaderMap) -> Self {
        let (mut copy, mut has_host) = (Vec::with_capacity(512), false);
        for (name, value) in &map {
            has_host |= name == HOST;
            for text in [name.as_str().as_bytes(), value.as_bytes()] {
                copy.extend_from_slice(text);
                copy.push(b'\n');
            }
        }
        Self { original: Cell::new(Some(map)), copy, has_host }
    }

    #[inline]
    pub fn get(&self) -> HeaderMap {
        self.original.take().unwrap_or_else(|| self.parse_copy())
    }

    #[cold]
    fn parse_copy(&self) -> HeaderMap {
        let mut texts = self.copy.split(|&byte| byte == b'\n');
        std::iter::from_fn(|| {
            HeaderName::from_bytes(texts.next()?)
                .ok()
                .zip(HeaderValue::from_bytes(texts.next()?).ok())
        })
        .collect()
    }
}
