//! What happens to a request, as a stack of tower layers.

mod attempts;
mod broadcast;
mod client;
mod error;
mod exchange;
mod forward;
mod forwarded;
mod hop_by_hop;
mod normalize;
mod relay;
mod reply;
mod respond;
mod route;
mod session;
mod step;

use std::convert::Infallible;
use std::rc::Rc;

use http::Response;
use tower::{Service, ServiceBuilder};

pub use client::{Client, Pulse, Tunnel};
pub use error::Error;
pub use exchange::Exchange;
pub use reply::Reply;

use crate::upstream::Connections;
use respond::RespondLayer;
use step::StepLayer;

/// The whole proxy for one worker. It is always ready: waiting is the listeners' and the pools' job.
pub trait Proxy:
    Service<Exchange, Response = Response<Reply>, Error = Infallible, Future: 'static>
    + Clone
    + Unpin
    + 'static
{
}

impl<S> Proxy for S where
    S: Service<Exchange, Response = Response<Reply>, Error = Infallible, Future: 'static>
        + Clone
        + Unpin
        + 'static
{
}

pub fn stack(connections: Rc<Connections>) -> impl Proxy {
    ServiceBuilder::new()
        .layer(RespondLayer)
        .layer(StepLayer(normalize::request))
        .layer(StepLayer(forwarded::add))
        .layer(StepLayer(route::choose))
        .service_fn(move |exchange| forward::serve(exchange, connections.clone()))
}
