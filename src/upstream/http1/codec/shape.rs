//! Remembers what a sequence of field names means.
//!
//! The responses of a site differ in their values, but come with few different sequences of names.
//! Checking, hashing and sorting those names is half the cost of a head, so each thread does it once
//! for a sequence. Only names are remembered, and the result is the same as without the memory.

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

thread_local! {
    /// The most recently used comes first.
    static REMEMBERED: RefCell<Vec<Shape>> = const { RefCell::new(Vec::new()) };
}

pub struct Shape {
    names: Vec<Box<str>>,
    /// The fields that are passed on, with empty values.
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
        let mut passed = HeaderMap::with_capacity(LEAST_CAPACITY);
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
        let take_place = |value: &mut HeaderValue| {
            std::mem::replace(value, HeaderValue::from_static("")).to_str().ok()?.parse().ok()
        };
        let places = passed.values_mut().map(take_place).collect::<Option<_>>();
        let names = head.iter().map(|field| field.name.into()).collect();
        Ok(Self { names, passed, places: places.ok_or(Error::TooManyFields)?, control })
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
        value: impl Fn(usize) -> Result<HeaderValue, Error>,
    ) -> Result<HeaderMap, Error> {
        let mut passed = self.passed.clone();
        for (slot, &place) in passed.values_mut().zip(&self.places) {
            *slot = value(place)?;
        }
        Ok(passed)
    }
}
