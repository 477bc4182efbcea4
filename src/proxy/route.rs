//! Chooses the pool.

use super::error::Error;
use super::filter::{Filter, Verdict};
use super::request::{self, Request, Routed};

#[derive(Clone, Copy)]
pub struct Route;

impl Filter<Request> for Route {
    type Out = Routed;
    type Memo = ();

    #[inline]
    fn on_request(&self, request: Request) -> Result<Verdict<Routed>, Error> {
        let state = &request.arrival.state;
        let routed = || {
            let facts = request::facts(&request.head, request.client_ip);
            let host = facts.host();
            let first = state.config.routes.iter().position(|route| {
                route.host.as_ref().is_none_or(|pattern| pattern.matches(&host))
                    && route
                        .path_prefix
                        .as_ref()
                        .is_none_or(|prefix| facts.path.starts_with(prefix))
            });
            state.routed.get(first?).copied()
        };
        let pool = state.unrouted.or_else(routed).ok_or(Error::NoRoute)?;
        Ok(Verdict::Pass(Routed { request, pool }, ()))
    }
}
