//! A request as it passes down the layers.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_LENGTH, TRAILER};
use http::request::Parts;
use http::{HeaderValue, Request, Version};
use http_body::Body;
use hyper::body::Incoming;

use super::Client;
use crate::clock::Time;
use crate::fleet::{LocalState, Pool};
use crate::key::Facts;
use crate::telemetry::{AccessLog, Entry};
use crate::upstream::{Call, HeaderFields, Upload, Waits};

/// Boxed, because it moves through every layer and into a future.
pub struct Exchange(Box<Details>);

pub struct Details {
    pub head: Parts,
    pub upload: Upload,
    pub client: Rc<Client>,
    /// The config under which the request began.
    pub state: LocalState,
    pub started: Time,
    /// The client's version; `head` is rewritten to HTTP/1.1.
    pub version: Version,
    /// `None` if a trusted proxy's X-Forwarded-For could not be read.
    pub client_ip: Option<IpAddr>,
    /// Whether the request came with fields that `forwarded` has to look at.
    pub has_forwarding_fields: bool,
    /// The protocols that the client offers to switch to.
    pub upgrade: Option<HeaderValue>,
    /// Set by the route.
    pub pool: usize,
    pub record: Option<Rc<Record>>,
}

/// The access log's line, written when the last part of the exchange is gone, however it ended.
pub struct Record {
    pub entry: RefCell<Entry>,
    started: Time,
    log: Arc<AccessLog>,
}

impl Exchange {
    pub fn new(request: Request<Incoming>, client: Rc<Client>, state: LocalState) -> Self {
        let (mut head, body) = request.into_parts();
        let started = Time::now();
        let upload = if body.is_end_stream() {
            Upload::default()
        } else {
            // HTTP/1.1 can only carry trailers after a chunked body.
            let has_trailers =
                head.version == Version::HTTP_2 && head.headers.contains_key(TRAILER);
            let length = body.size_hint().exact().filter(|_| !has_trailers);
            if length.is_none() {
                head.headers.remove(CONTENT_LENGTH);
            }
            Upload::new(body, length, &client.uploader, state.config.timeouts.stall.0)
        };
        let record = state.access_log.clone().map(|log| {
            let parts = state
                .pools
                .iter()
                .flat_map(|pool| pool.config.hash_key.iter().chain(&pool.config.hash_key_fallback));
            Rc::new(Record { entry: Entry::new(&head, client.peer, parts).into(), started, log })
        });
        let (version, client_ip) = (head.version, Some(client.peer));
        Self(Box::new(Details {
            head,
            upload,
            client,
            state,
            started,
            version,
            client_ip,
            has_forwarding_fields: false,
            upgrade: None,
            pool: 0,
            record,
        }))
    }
}

impl std::ops::Deref for Exchange {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl std::ops::DerefMut for Exchange {
    fn deref_mut(&mut self) -> &mut Details {
        &mut self.0
    }
}

impl Details {
    #[inline]
    pub fn facts(&self) -> Facts<'_> {
        let Parts { uri, headers, .. } = &self.head;

        Facts {
            authority: None,
            path: uri.path(),
            query: uri.query(),
            headers: Some(headers),
            client: self.client_ip,
        }
    }

    #[inline]
    pub fn call<'a>(&'a self, pool: &Pool, fields: &'a HeaderFields) -> Call<'a> {
        let (timeouts, stall) = (&pool.config.timeouts, self.state.config.timeouts.stall.0);
        let waits = Waits { connect: timeouts.connect.0, first_byte: timeouts.first_byte.0, stall };
        let repeatable = self.head.method.is_idempotent();
        Call {
            head: &self.head,
            fields,
            upload: &self.upload,
            repeatable,
            upgrade: self.upgrade.is_some(),
            waits,
        }
    }

    /// Adds to the access log's line, if there is a log.
    #[inline]
    pub fn note(&self, add: impl FnOnce(&mut Entry)) {
        if let Some(record) = &self.record {
            add(&mut record.entry.borrow_mut());
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let entry = self.entry.get_mut();
        entry.total_ms = milliseconds(Time::now().since(self.started));
        self.log.write(entry);
    }
}

pub fn milliseconds(span: Duration) -> f64 {
    span.as_micros() as f64 / 1000.0
}
