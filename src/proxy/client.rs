//! What a client's connection and its requests know of each other.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;

use http::HeaderValue;

use super::exchange::Record;
use crate::fleet::Lease;
use crate::net::{Stream, Tally, Ticket, Wire};
use crate::upstream::{Download, Uploader};

pub struct Client {
    /// The other end of the connection, or what a trusted PROXY header gave for it.
    pub peer: IpAddr,
    /// `peer`, ready for X-Forwarded-For.
    pub(super) peer_text: HeaderValue,
    pub(super) tls: bool,
    pub wire: Rc<Wire>,
    pub requests: Cell<u64>,
    /// Requests whose response has not been handed over in full.
    pub open: Tally,
    pub uploader: Uploader,
    /// Left by a 101 response, for the connection to carry on with.
    pub tunnel: Cell<Option<Box<Tunnel>>>,
    /// Left by an HTTP/2 request, for the task that hyper starts for it next.
    pub pulse: Cell<Option<Rc<Pulse>>>,
}

/// The backend's side of an upgraded connection.
pub struct Tunnel {
    pub backend: Download,
    pub lease: Lease,
    /// The access log's line is written when the tunnel ends.
    pub(super) _record: Option<Rc<Record>>,
}

/// Shows whether an HTTP/2 client is taking a response, which its socket cannot show.
#[derive(Default)]
pub struct Pulse {
    pub frames: Cell<u64>,
    /// Held from when a frame is handed over until the next is asked for.
    pub(super) awaited: RefCell<Option<Ticket>>,
}

impl Pulse {
    pub fn awaits_client(&self) -> bool {
        self.awaited.borrow().is_some()
    }
}

impl Client {
    pub fn new(peer: IpAddr, stream: &Stream) -> Rc<Self> {
        Rc::new(Self {
            peer,
            peer_text: HeaderValue::try_from(peer.to_string())
                .unwrap_or(HeaderValue::from_static("unknown")),
            tls: stream.is_tls(),
            wire: stream.wire().clone(),
            requests: Cell::new(0),
            open: Tally::default(),
            uploader: Uploader::default(),
            tunnel: Cell::new(None),
            pulse: Cell::new(None),
        })
    }

    pub fn is_busy(&self) -> bool {
        self.open.count() + self.uploader.reading.count() > 0
    }
}
