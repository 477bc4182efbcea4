//! Sends one request to one backend, over a kept connection where there is one.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use http::Response;

use super::call::Call;
use super::download::Download;
use super::failure::{Delivery, FailureKind, Fault};
use super::target::Target;
use super::upload::Upload;
use super::{http1, http2};
use crate::clock::Time;
use crate::config::Protocol;

/// How often a request goes to the same backend again when that declines its stream.
const MAX_DECLINES: u32 = 3;

/// The backends to which one client can be signed in at once. It signs in anew to an older one.
const MAX_PRIVATE_TARGETS: usize = 64;

/// One worker's connections to backends.
#[derive(Default)]
pub struct Connections {
    /// By the address of the target in memory.
    shared: RefCell<HashMap<usize, Rc<ToTarget>, BuildHasherDefault<AddressHasher>>>,
    /// Those that clients own, which are only swept from here.
    private: RefCell<Vec<Weak<ToTarget>>>,
}

/// The connections that one client's connection has to itself, and that end with it. Each is kept
/// with the address of the client who signed in on it.
#[derive(Default)]
pub struct PrivateConnections(RefCell<Vec<(Option<IpAddr>, Rc<ToTarget>)>>);

/// Decides which connections a request may use: those of every client, unless this one has signed in
/// to the backend.
#[derive(Clone, Copy)]
pub struct Sharing<'a> {
    pub private: &'a PrivateConnections,
    /// A proxy in front may send the requests of many clients over one connection.
    pub client: Option<IpAddr>,
    /// The request signs its connection in, so no other client may use that afterwards.
    pub signs_in: bool,
}

struct ToTarget {
    /// Also keeps the target's address in memory from being reused while that is a key.
    target: std::sync::Weak<Target>,
    http1: Rc<http1::IdleConnections>,
    http2: http2::Connections,
}

impl Connections {
    /// If a kept connection turns out closed, a request that may be repeated goes again on a new
    /// one. The download takes `upload` over if that is still under way when the head comes.
    pub async fn send(
        &self,
        target: &Arc<Target>,
        call: &Call<'_>,
        upload: &mut Upload,
        sharing: Sharing<'_>,
        mut now: Time,
    ) -> Result<Response<Download>, Fault> {
        let connections = self.to(target, sharing);
        let is_http1 = target.transport.protocol == Protocol::Http1 || call.upgrade.is_some();
        let mut may_reuse = true;
        let mut declines = 0;
        loop {
            upload.rewind();
            let (was_reused, result) = if is_http1 {
                let idle = &connections.http1;
                let kept = if may_reuse { idle.take(now) } else { None };
                let was_reused = kept.is_some();
                let response = http1::send(kept, idle, target, call, upload, now).await;
                (was_reused, response.map(|response| response.map(Download::from)))
            } else {
                let (was_reused, response) =
                    Box::pin(http2::send(&connections.http2, target, call, upload)).await;
                (was_reused, response.map(|response| response.map(Download::piped)))
            };
            match &result {
                Err(Fault::Backend(failure)) if call.may_repeat(upload, failure) => {
                    if failure.delivery == Delivery::Declined && declines < MAX_DECLINES {
                        declines += 1;
                    } else if was_reused && may_reuse && failure.kind == FailureKind::Closed {
                        may_reuse = false;
                    } else {
                        return result;
                    }
                }
                _ => return result,
            }
            now = Time::now();
        }
    }

    /// Called every so often, to close what is no longer of use.
    pub fn sweep(&self, now: Time) {
        self.shared.borrow_mut().retain(|_, connections| connections.sweep(now));
        self.private
            .borrow_mut()
            .retain(|owned| owned.upgrade().is_some_and(|connections| connections.sweep(now)));
    }

    #[inline]
    fn to(&self, target: &Arc<Target>, sharing: Sharing<'_>) -> Rc<ToTarget> {
        let mut private = sharing.private.0.borrow_mut();
        let own = private.iter().find(|(client, own)| {
            *client == sharing.client && own.target.as_ptr() == Arc::as_ptr(target)
        });
        if let Some((_, own)) = own {
            return own.clone();
        }
        if !sharing.signs_in {
            let mut shared = self.shared.borrow_mut();
            let known = shared.entry(Arc::as_ptr(target).addr());
            return known.or_insert_with(|| ToTarget::new(target)).clone();
        }
        if private.len() == MAX_PRIVATE_TARGETS {
            private.remove(0);
        }
        let own = ToTarget::new(target);
        self.private.borrow_mut().push(Rc::downgrade(&own));
        private.push((sharing.client, own.clone()));
        own
    }
}

impl ToTarget {
    fn new(target: &Arc<Target>) -> Rc<Self> {
        Rc::new(Self {
            target: Arc::downgrade(target),
            http1: Rc::default(),
            http2: http2::Connections::default(),
        })
    }

    /// Says whether the target is still wanted.
    fn sweep(&self, now: Time) -> bool {
        let idle_limit = self.target.upgrade().map(|target| target.transport.idle);
        self.http1.sweep(now, idle_limit.unwrap_or_default());
        self.http2.sweep(now, idle_limit.unwrap_or_default());
        idle_limit.is_some()
    }
}

/// Keys are addresses of our own allocations, so no client can choose them.
#[derive(Default)]
struct AddressHasher(u64);

impl Hasher for AddressHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxhash_rust::xxh3::xxh3_64(bytes);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
