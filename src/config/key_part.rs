//! The forms of `hash-key`.

use std::fmt;

use http::HeaderName;
use schemars::JsonSchema;
use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, MapAccess};
use serde::{Deserialize, Deserializer, Serialize};

use super::tree::normal;
use super::values::{FieldName, Name, Span};

/// A part of a request that goes into its key.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(into = "Written")]
#[schemars(with = "Written")]
pub enum KeyPart {
    Path,
    Uri,
    Host,
    ClientIp,
    Header(HeaderName),
    /// With a `ttl`, limpet issues the cookie to a client that lacks it.
    Cookie {
        name: String,
        ttl: Option<Span>,
    },
    Query(String),
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
enum Written {
    Word(Word),
    Named(Named),
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Word {
    Path,
    Uri,
    Host,
    ClientIp,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Named {
    /// The first value of this header that is not empty.
    header: Option<FieldName>,
    /// The first cookie of this name.
    cookie: Option<Name>,
    /// Issue the cookie, with this lifetime, when it is missing.
    ttl: Option<Span>,
    /// The first query parameter of this name.
    query: Option<Name>,
}

impl From<KeyPart> for Written {
    fn from(part: KeyPart) -> Self {
        let none = Named::default();
        match part {
            KeyPart::Path => Self::Word(Word::Path),
            KeyPart::Uri => Self::Word(Word::Uri),
            KeyPart::Host => Self::Word(Word::Host),
            KeyPart::ClientIp => Self::Word(Word::ClientIp),
            KeyPart::Header(name) => Self::Named(Named { header: Some(FieldName(name)), ..none }),
            KeyPart::Cookie { name, ttl } => {
                Self::Named(Named { cookie: Some(Name(name)), ttl, ..none })
            }
            KeyPart::Query(name) => Self::Named(Named { query: Some(Name(name)), ..none }),
        }
    }
}

impl<'de> Deserialize<'de> for KeyPart {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Visitor)
    }
}

struct Visitor;

impl<'de> de::Visitor<'de> for Visitor {
    type Value = KeyPart;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a part of a key")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<KeyPart, E> {
        let word =
            Word::deserialize(StrDeserializer::<E>::new(&normal(text))).map_err(|cause| {
                E::custom(format!("{cause}, {{header: NAME}}, {{cookie: NAME}}, {{query: NAME}}"))
            })?;
        Ok(match word {
            Word::Path => KeyPart::Path,
            Word::Uri => KeyPart::Uri,
            Word::Host => KeyPart::Host,
            Word::ClientIp => KeyPart::ClientIp,
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<KeyPart, A::Error> {
        let Named { header, cookie, ttl, query } =
            Named::deserialize(MapAccessDeserializer::new(map))?;
        match (header, cookie, ttl, query) {
            (Some(name), None, None, None) => Ok(KeyPart::Header(name.0)),
            (None, None, None, Some(name)) => Ok(KeyPart::Query(name.0)),
            // A cookie's name is a token, as a header's is (RFC 6265, section 4.1.1).
            (None, Some(name), ttl, None) if name.parse::<HeaderName>().is_ok() => {
                Ok(KeyPart::Cookie { name: name.0, ttl })
            }
            (None, Some(_), _, None) => {
                Err(de::Error::custom("that is not a cookie name; use letters, digits and dashes"))
            }
            _ => Err(de::Error::custom(
                "write one of header, cookie and query (only a cookie takes a ttl); to combine \
                 several, use a list",
            )),
        }
    }
}
