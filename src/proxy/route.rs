//! Chooses the pool.

use super::{Error, Exchange};

pub fn choose(exchange: &mut Exchange) -> Result<(), Error> {
    let state = &exchange.state;
    let routed = || {
        let (host, path) = (exchange.facts().host(), exchange.head.uri.path());
        let first = state.config.routes.iter().position(|route| {
            route.host.as_ref().is_none_or(|pattern| pattern.matches(&host))
                && route.path_prefix.as_ref().is_none_or(|prefix| path.starts_with(prefix))
        });
        state.routed.get(first?).copied()
    };
    exchange.pool = state.unrouted.or_else(routed).ok_or(Error::NoRoute)?;
    Ok(())
}
