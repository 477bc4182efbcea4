//! The rules within one pool.

use std::collections::HashSet;

use http::Method;

use super::health;
use super::require::require;
use crate::config::address::{Address, Host};
use crate::config::key_part::KeyPart;
use crate::config::pool::{Backend, Compat, Discovery, Policy, Pool, Upstream};
use crate::config::probe::ProbeMethod;
use crate::config::problem::Problem;
use crate::config::scheme::{TABLE_SIZE, VNODES};
use crate::config::values::{Count, Factor, Name};
use crate::placement::{Placement, Scheme};

pub fn check(pool: &Pool) -> Result<(), Problem> {
    require!(
        !pool.backends.is_empty() || pool.discovery.is_some(),
        ["backends"],
        "the pool is empty; add `backends` or `discovery`"
    );
    check_scheme(pool)?;
    check_key(pool)?;
    let (mut names, mut addresses) = (HashSet::new(), HashSet::new());
    for (n, backend) in pool.backends.iter().enumerate() {
        check_backend(pool, backend).map_err(|problem| problem.within(&[&"backends", &n]))?;
        let new_address = addresses.insert((&backend.address.host, backend.address.port));
        require!(
            names.insert(backend.name()) && (new_address || backend.name.is_some()),
            ["backends", n],
            "duplicate backend {}; remove it, or raise the first one's weight",
            backend.name()
        );
    }
    if let Some(discovery) = &pool.discovery {
        check_discovery(pool, discovery).map_err(|problem| problem.within(&[&"discovery"]))?;
    }
    health::check(pool)?;
    check_upstream(&pool.upstream)?;
    if let Some(upstream) = pool.probe_upstream() {
        check_upstream(upstream).map_err(|problem| problem.within(&[&"health-check"]))?;
    }
    require!(
        pool.broadcast.as_ref().is_none_or(|broadcast| {
            !broadcast.statuses.is_empty() && health::are_statuses(&broadcast.statuses)
        }),
        ["broadcast", "statuses"],
        "write statuses from 100 to 599, such as [2xx, 404, 412]"
    );
    Placement::check(pool.scheme(), &pool.members(&pool.backends)).map_err(|error| {
        match (error.member, pool.scheme()) {
            (Some(n), _) => Problem::new(&[&"backends", &n], error),
            (None, Scheme::Maglev { .. } | Scheme::EnvoyMaglev { .. }) => {
                Problem::new(&[&"table-size"], error)
            }
            (None, Scheme::Ring { .. }) => Problem::new(&[&"vnodes"], error),
            (None, _) => Problem::new(&[&"backends"], error),
        }
    })
}

fn check_scheme(pool: &Pool) -> Result<(), Problem> {
    let (policy, scheme) = (pool.policy.label(), pool.scheme());
    let compatible = matches!(
        (pool.policy, pool.compat),
        (Policy::RingHash | Policy::BoundedLoad, _)
            | (_, Compat::None)
            | (Policy::Maglev, Compat::Envoy)
    );
    require!(
        compatible,
        ["compat"],
        "that program has no {policy} placement; write `policy: ring-hash`, or remove `compat`"
    );
    // A default that is merely spelled out misleads nobody, except beside `compat`.
    let idle_vnodes = pool.compat == Compat::None && pool.vnodes == Some(Count(VNODES));
    require!(
        pool.vnodes.is_none() || idle_vnodes || matches!(scheme, Scheme::Ring { .. }),
        ["vnodes"],
        "only ring-hash and bounded-load without `compat` have vnodes; remove it"
    );
    require!(
        pool.table_size.is_none_or(|size| *size == TABLE_SIZE) || pool.policy == Policy::Maglev,
        ["table-size"],
        "{policy} has no table; remove it, or write `policy: maglev`"
    );
    require!(
        pool.min_ring_size.is_none() || matches!(scheme, Scheme::EnvoyRing { .. }),
        ["min-ring-size"],
        "only a ring with `compat: envoy` has this; remove it"
    );
    require!(
        !pool.spread_zones || pool.backends.iter().any(|backend| backend.zone.is_some()),
        ["spread-zones"],
        "no backend has a `zone`; give them one each"
    );
    Ok(())
}

fn check_key(pool: &Pool) -> Result<(), Problem> {
    let has = |wanted: KeyPart| {
        pool.hash_key.iter().chain(&pool.hash_key_fallback).any(|part| *part == wanted)
    };
    require!(
        !pool.hash_key.is_empty(),
        ["hash-key"],
        "there is nothing to hash; write path, uri or another part"
    );
    require!(
        pool.ignore_query.is_empty() || has(KeyPart::Uri),
        ["ignore-query"],
        "this key has no query; write `hash-key: uri`, or remove this"
    );
    require!(
        *pool.path_depth == 0 || has(KeyPart::Path) || has(KeyPart::Uri),
        ["path-depth"],
        "this key has no path; write `hash-key: path`, or remove this"
    );
    require!(
        pool.compat != Compat::Envoy || pool.hash_key.len() == 1,
        ["hash-key"],
        "`compat: envoy` cannot match a key of several parts; write one part"
    );
    require!(
        pool.compat != Compat::Haproxy || pool.hash_key != [KeyPart::ClientIp],
        ["hash-key"],
        "`compat: haproxy` cannot match `balance source`; remove `compat`"
    );
    let reserved =
        ["content-length", "transfer-encoding", "connection", "upgrade", "content-type", "trailer"];
    require!(
        pool.backend_header.as_ref().is_none_or(|name| !reserved.contains(&name.as_str())),
        ["backend-header"],
        "HTTP needs that header; write one such as x-limpet-backend"
    );
    Ok(())
}

fn check_backend(pool: &Pool, backend: &Backend) -> Result<(), Problem> {
    let address = &backend.address;
    let complete =
        address.port != 0 && !matches!(address.host, Host::Ip(ip) if ip.is_unspecified());
    require!(
        complete,
        ["address"],
        "{address} is not a host and port to connect to; write one such as 10.0.0.1:6081"
    );
    require!(
        !address.is_https() || pool.upstream.tls.is_some(),
        ["address"],
        "https needs `upstream: {{tls: on}}` in the pool"
    );
    require!(
        backend.id.is_none() || pool.compat == Compat::Haproxy,
        ["id"],
        "only `compat: haproxy` uses an id; remove it"
    );
    require!(
        backend.slots.is_empty() || pool.policy == Policy::HashSlots,
        ["slots"],
        "only `policy: hash-slots` has slots; remove them"
    );
    require!(
        backend.hash_as.is_none() || !matches!(pool.compat, Compat::None | Compat::Haproxy),
        ["hash-as"],
        "only compat with nginx, envoy, varnish or ketama uses this; use `name`"
    );
    require!(
        pool.compat != Compat::Envoy || address.socket().is_some() || backend.hash_as.is_some(),
        ["address"],
        "Envoy hashes the IP address, not the host name; add `hash-as: IP:PORT`, or `hash-as: \
         HOST` if it has use_hostname_for_hashing"
    );
    Ok(())
}

fn check_discovery(pool: &Pool, discovery: &Discovery) -> Result<(), Problem> {
    require!(
        discovery.dns.is_some() != discovery.srv.is_some(),
        [],
        "write either `dns: HOST:PORT` or `srv: NAME`"
    );
    let is_name = |address: &Address| matches!(address.host, Host::Name(_)) && address.port != 0;
    require!(
        discovery.dns.as_ref().is_none_or(is_name),
        ["dns"],
        "write a host name and port; an IP address goes under `backends`"
    );
    require!(
        discovery
            .srv
            .as_ref()
            .is_none_or(|name| format!("{name}:1").parse().is_ok_and(|address| is_name(&address))),
        ["srv"],
        "write a name without a port, such as _http._tcp.cache.example.com"
    );
    let by_place = pool.compat == Compat::Haproxy
        || pool.backends.iter().any(|backend| !backend.slots.is_empty());
    require!(
        !by_place,
        [],
        "DNS cannot give a backend its HAProxy id or its slots; list the backends instead"
    );
    Ok(())
}

fn check_upstream(upstream: &Upstream) -> Result<(), Problem> {
    require!(
        upstream.tls.as_ref().is_none_or(|tls| tls.verify || tls.ca.is_none()),
        ["upstream", "tls", "verify"],
        "with `verify: false` nothing is checked against `ca`; remove one of the two"
    );
    Ok(())
}

/// Writes down the defaults that apply, for `check --print`.
pub fn fill(pool: &mut Pool) {
    pool.hash_balance_factor = Some(Factor(pool.rules().factor));
    match pool.scheme() {
        Scheme::Ring { vnodes } => pool.vnodes = Some(Count(vnodes)),
        Scheme::Maglev { table_size } | Scheme::EnvoyMaglev { table_size } => {
            pool.table_size = Some(Count(table_size))
        }
        Scheme::EnvoyRing { min_size } => pool.min_ring_size = Some(Count(min_size)),
        _ => {}
    }
    if let Some(check) = pool.health_check.0.as_mut().filter(|check| check.path.is_some()) {
        check.method.get_or_insert(ProbeMethod(Method::GET));
    }
    for backend in &mut pool.backends {
        backend.name = Some(Name(backend.name().to_owned()));
    }
}
