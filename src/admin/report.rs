//! The API's view of a pool.

use serde_json::{Value, json};

use crate::balance::{Probed, Reason};
use crate::clock::Time;
use crate::fleet::{Pool, Seat, Snapshot, State};
use crate::telemetry::{self, Counter};
use crate::{balance, key};

const HOT_KEYS: usize = 20;
const CANDIDATES: usize = 32;
const KEY_SPACE_SAMPLES: usize = 600;

pub fn all(state: &State) -> Value {
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "pools": state.pools.iter().map(pool).collect::<Vec<_>>(),
    })
}

pub fn pool(pool: &Pool) -> Value {
    let (snapshot, now) = (pool.live.snapshot.load_full(), Time::now());
    let mut bound = snapshot.bound(now);
    let backends: Vec<_> = (0..snapshot.seats.len())
        .map(|place| backend(&snapshot, place, bound.cap(&snapshot.seats[place]), now))
        .collect();
    let stale = pool.live.stale.load_full();
    let counters = pool.live.counters.total();
    json!({
        "name": pool.name,
        "policy": pool.config.policy,
        "compat": pool.config.compat,
        "hash_balance_factor": snapshot.rules.factor,
        "hash_balance_floor": snapshot.rules.floor,
        "fingerprint": pool.config.fingerprint(&snapshot.placement),
        "imbalance": bound.imbalance(),
        "failing_open": bound.is_failing_open(),
        "warm_up": snapshot.change_progress(now),
        "dns_stale": stale.as_deref().map(|(since, cause)| json!({
            "seconds": now.since(*since).as_secs(),
            "cause": cause,
        })),
        "cache": {
            "home": object(counters.home.labelled()),
            "displaced": object(counters.displaced.labelled()),
        },
        "backends": backends,
    })
}

pub fn one_backend(pool: &Pool, name: &str) -> Option<Value> {
    let (snapshot, now) = (pool.live.snapshot.load_full(), Time::now());
    let place = snapshot.seats.iter().position(|seat| seat.backend.name == name)?;
    Some(backend(&snapshot, place, snapshot.bound(now).cap(&snapshot.seats[place]), now))
}

pub fn lookup(pool: &Pool, text: &[u8]) -> Value {
    let (snapshot, now) = (pool.live.snapshot.load_full(), Time::now());
    let key = key::of_text(&pool.config, text);
    let mut bound = snapshot.bound(now);
    let candidates: Vec<_> = (snapshot.placement.candidates(&key).take(CANDIDATES))
        .map(|place| {
            let seat = &snapshot.seats[place];
            let (state, _) = condition(seat, snapshot.warm_up_progress(place, now), now);
            json!({
                "name": seat.backend.name,
                "state": state,
                "in_flight": seat.backend.in_flight(),
                "cap": bound.cap(seat),
            })
        })
        .collect();
    let serving = snapshot.preview(&key, now);
    let why = match serving.as_ref().map(|(_, reason)| reason) {
        Some(Reason::Overflow) => "its home is at its cap",
        Some(Reason::Failover) => "its home is not healthy",
        Some(Reason::WarmUp) => "its turn to move to its home has not come",
        Some(Reason::Replica) => "this replica is less loaded than its home",
        Some(_) => "it is the key's home",
        None => "no backend can take it",
    };
    json!({
        "key": String::from_utf8_lossy(&key),
        "home": candidates.first().map(|home| &home["name"]),
        "backend": serving.as_ref().map(|(backend, _)| &backend.name),
        "reason": serving.as_ref().map(|(_, reason)| reason.label()),
        "why": why,
        "candidates": candidates,
    })
}

pub fn hot_keys(pool: &Pool) -> Value {
    let snapshot = pool.live.snapshot.load_full();
    let keys = pool.live.hot_keys.top(HOT_KEYS, Time::now()).into_iter().map(|hot| {
        let home = snapshot.placement.home(&hot.key).filter(|_| !hot.truncated);
        json!({
            "key": telemetry::shown_key(&pool.config, &hot.key),
            "truncated": hot.truncated,
            "per_second": hot.per_second,
            "home": home.map(|place| &snapshot.seats[place].backend.name),
        })
    });
    json!({"keys": keys.collect::<Vec<_>>()})
}

/// For a fixed sample of keys: the home and who would serve now, as places in `backends`.
pub fn key_space(pool: &Pool) -> Value {
    let (snapshot, now) = (pool.live.snapshot.load_full(), Time::now());
    let names: Vec<&str> = snapshot.seats.iter().map(|seat| seat.backend.name.as_str()).collect();
    let samples = (0..KEY_SPACE_SAMPLES).map(|n| format!("/sample/{n}")).filter_map(|key| {
        let serving = snapshot
            .preview(key.as_bytes(), now)
            .and_then(|(backend, _)| names.iter().position(|name| *name == backend.name));
        Some((snapshot.placement.home(key.as_bytes())?, serving))
    });
    json!({"samples": samples.collect::<Vec<_>>(), "backends": names})
}

fn backend(snapshot: &Snapshot, place: usize, cap: Option<u32>, now: Time) -> Value {
    let (seat, warm_up) = (&snapshot.seats[place], snapshot.warm_up_progress(place, now));
    let (state, reason) = condition(seat, warm_up, now);
    let (peer, in_flight) = (&seat.backend.peer, seat.backend.in_flight());
    let counters = peer.counters.total();
    json!({
        "name": seat.backend.name,
        "address": peer.target.load().address.written,
        "weight": seat.weight,
        "state": state,
        "reason": reason,
        "healthy": seat.backend.is_healthy(now),
        "in_flight": in_flight,
        "empty": in_flight == 0,
        "cap": cap,
        "share": snapshot.placement.shares()[place],
        "warm_up": warm_up,
        "picks": object(counters.picks.labelled()),
        "cache": object(counters.cache.labelled()),
    })
}

/// One word for the backend's state, and the reason for it.
fn condition(seat: &Seat, warm_up: Option<f64>, now: Time) -> (&'static str, String) {
    let balance::Health { probed, probe_reason, ejection_reason, .. } =
        seat.backend.health(|health| health.clone());
    match (probed, seat.backend.in_flight()) {
        (_, 0) if seat.weight == 0 => ("drained", "empty; it can be stopped".into()),
        (_, open) if seat.weight == 0 => ("draining", format!("{open} still in flight")),
        (Probed::Pending, _) => ("pending", "waiting for its first probe".into()),
        (Probed::Down, _) => ("down", probe_reason),
        _ if seat.backend.is_ejected(now) => ("ejected", ejection_reason),
        _ if warm_up.is_some() => ("warming", "taking its keys one by one".into()),
        _ => ("up", probe_reason),
    }
}

fn object<'a>(counters: impl Iterator<Item = (&'static str, &'a Counter)>) -> Value {
    counters.map(|(label, counter)| (label, counter.get())).collect()
}
