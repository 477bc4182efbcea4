//! Remembers what a sequence of field names means.
//!
//! The responses of a site differ in their values, but come with few different sequences of names.
//! Checking, hashing and sorting those names is half the cost of a head, so each thread does it once
//! for a sequence. The result is the same as without this memory.

use std::cell::RefCell;

use http::{HeaderMap, HeaderName, HeaderValue};
use httparse::Header;

use super::error::Error;
use crate::fields;

const MAX_REMEMBERED: usize = 32;
/// A sequence whose names are longer than this in all is worked out each time.
const MAX_REMEMBERED_BYTES: usize = 1024;

/// hyper parses the client's next request into the map of this response. With this much room, that
/// request and the fields that limpet adds to it seldom make the map hash its names anew.
const LEAST_CAPACITY: usize = 24;

/// Longer values are not remembered.
const MAX_REMEMBERED_VALUE: usize = 256;

thread_local! {
    /// The most recently used comes first.
    static REMEMBERED: RefCell<Vec<Shape>> = const { RefCell::new(Vec::new()) };
}

pub struct Shape {
    names: Vec<Box<str>>,
    /// The fields that are passed on. Those that seldom change have the value that they had at first,
    /// and the others an empty one.
    passed: HeaderMap,
    /// For each value of `passed`, in the map's own order, the place of its field in the head.
    places: Vec<usize>,
    /// The fields that limpet reads itself, each with its place in the head.
    pub control: Vec<(Role, usize)>,
}

#[derive(Clone, Copy)]
pub enum Role {
    ContentLength,
    TransferEncoding,
    Connection,
    KeepAlive,
    Upgrade,
}

/// Calls `read` with the shape of these fields.
#[inline]
pub fn with<T>(
    head: &[Header<'_>],
    read: impl FnOnce(&Shape) -> Result<T, Error>,
) -> Result<T, Error> {
    REMEMBERED.with_borrow_mut(|remembered| {
        match remembered.iter().position(|shape| shape.fits(head)) {
            Some(0) => {}
            Some(at) => remembered[..=at].rotate_right(1),
            None if head.iter().map(|field| field.name.len()).sum::<usize>()
                > MAX_REMEMBERED_BYTES =>
            {
                return read(&Shape::of(head)?);
            }
            None => {
                let shape = Shape::of(head)?;
                remembered.truncate(MAX_REMEMBERED - 1);
                remembered.insert(0, shape);
            }
        }
        read(&remembered[0])
    })
}

impl Shape {
    #[cold]
    fn of(head: &[Header<'_>]) -> Result<Self, Error> {
        let mut passed: HeaderMap = HeaderMap::with_capacity(LEAST_CAPACITY);
        let mut control = Vec::new();
        for (place, field) in head.iter().enumerate() {
            let name = HeaderName::try_from(field.name)
                .map_err(|_| Error::Malformed(httparse::Error::HeaderName))?;
            let role = match name.as_str() {
                "content-length" => Some(Role::ContentLength),
                "transfer-encoding" => Some(Role::TransferEncoding),
                "connection" => Some(Role::Connection),
                "keep-alive" => Some(Role::KeepAlive),
                "upgrade" => Some(Role::Upgrade),
                _ => None,
            };
            control.extend(role.map(|role| (role, place)));
            if !fields::is_hop_by_hop(name.as_str()) {
                // The map groups the lines of one name, so each value notes where it came from.
                passed.try_append(name, place.into()).map_err(|_| Error::TooManyFields)?;
            }
        }
        let mut places = Vec::new();
        for (name, value) in &mut passed {
            let place = value.to_str().ok().and_then(|text| text.parse::<usize>().ok());
            let place = place.ok_or(Error::TooManyFields)?;
            let text = Some(head[place].value).filter(|text| is_usually_the_same(name, text));
            let remembered = text.and_then(|text| HeaderValue::from_bytes(text).ok());
            *value = remembered.unwrap_or(HeaderValue::from_static(""));
            places.push(place);
        }
        let names = head.iter().map(|field| field.name.into()).collect();
        Ok(Self { names, passed, places, control })
    }

    #[inline]
    fn fits(&self, head: &[Header<'_>]) -> bool {
        self.names.len() == head.len()
            && self.names.iter().zip(head).all(|(name, field)| **name == *field.name)
    }

    /// The fields that are passed on. `value` gives the value of the field at a place in the head.
    #[inline]
    pub fn fill(
        &self,
        head: &[Header<'_>],
        value: impl Fn(usize) -> Result<HeaderValue, Error>,
    ) -> Result<HeaderMap, Error> {
        let mut passed = self.passed.clone();
        for (slot, &place) in passed.values_mut().zip(&self.places) {
            if slot.as_bytes() != head[place].value {
                *slot = value(place)?;
            }
        }
        Ok(passed)
    }
}

/// Whether a value is a site's setting, and not something about one object or one user.
fn is_usually_the_same(name: &HeaderName, value: &[u8]) -> bool {
    let name = name.as_str();
    let is_a_setting = matches!(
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
    ) || name.starts_with("access-control-")
        || name.ends_with("-policy")
        || name.ends_with("-options");
    is_a_setting && value.len() <= MAX_REMEMBERED_VALUE
}
