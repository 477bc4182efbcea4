//! `/metrics`. The series of pools and backends are read from the live state at each scrape.

use std::iter;
use std::sync::{Arc, LazyLock};

use prometheus::TextEncoder;

use super::exposition::{Family, Labels, Series};
use super::pieces::Parts;
use super::view::{BackendView, PoolView};
use crate::clock::Time;
use crate::fleet::{Pool, PurgeSummary, State};
use crate::telemetry::{BackendCounters, Durations, LATENCY_BOUNDS, PoolCounters};

/// What a scrape has read of one pool. Its backends are listed apart.
struct PoolFigures {
    view: PoolView,
    policy: &'static str,
    stale_seconds: f64,
    counters: PoolCounters,
}

const BACKEND_FAMILIES: &[Family<BackendView>] = &[
    Family::gauge("limpet_backend_in_flight", "Requests that hold a lease.", |view, series| {
        series.value(view.seat.backend.in_flight())
    }),
    Family::gauge(
        "limpet_backend_capacity",
        "The load at which the backend takes no more requests now.",
        |view, series| series.value(view.cap.map_or(f64::INFINITY, f64::from)),
    ),
    Family::gauge(
        "limpet_backend_up",
        "Whether it passes its probes, is not ejected, and its keys are not withheld.",
        |view, series| series.value(view.seat.backend.is_healthy(Time::now())),
    ),
    Family::gauge(
        "limpet_backend_ejected",
        "Whether it is out for failing real requests.",
        |view, series| series.value(view.seat.backend.is_ejected(Time::now())),
    ),
    Family::gauge("limpet_backend_weight", "Its weight; 0 while it drains.", |view, series| {
        series.value(view.seat.weight)
    }),
    Family::gauge(
        "limpet_backend_keyspace_ratio",
        "The share of keys whose home it is.",
        |view, series| series.value(view.share),
    ),
    Family::gauge(
        "limpet_backend_warm_up_ratio",
        "How much of its warm-up is done.",
        |view, series| series.value(view.warm_up.unwrap_or(1.0)),
    ),
    Family::gauge("limpet_backend_purges_owed", "Purges kept for a replay.", |view, series| {
        series.value(purges(view).owed as f64)
    }),
    Family::counter(
        "limpet_backend_purges_lost_total",
        "Owed purges that were dropped.",
        |view, series| series.value(purges(view).lost_total as f64),
    ),
    Family::gauge(
        "limpet_backend_must_be_emptied",
        "Whether it gets keys although it may hold objects that were purged.",
        |view, series| series.value(purges(view).must_be_emptied),
    ),
    Family::counter(
        "limpet_backend_requests_total",
        "Responses from the backend.",
        |view, series| series.counts("code", traffic(view).responses.labelled()),
    ),
    Family::counter(
        "limpet_backend_picks_total",
        "Times it was chosen, and why.",
        |view, series| series.counts("reason", traffic(view).picks.labelled()),
    ),
    Family::counter("limpet_backend_errors_total", "Transport failures.", |view, series| {
        series.counts("kind", traffic(view).errors.labelled())
    }),
    Family::counter(
        "limpet_backend_cache_results_total",
        "What its responses say of its cache.",
        |view, series| series.counts("result", traffic(view).cache.labelled()),
    ),
    Family::counter(
        "limpet_backend_bytes_total",
        "Bytes of bodies and tunnels.",
        |view, series| {
            let BackendCounters { sent, received, .. } = &traffic(view);
            series.counts("direction", [("sent", sent), ("received", received)])
        },
    ),
    Family::histogram(
        "limpet_backend_response_seconds",
        "Time from the pick to the response head.",
        |view, series| add_durations(series, &traffic(view).latency),
    ),
];

const POOL_FAMILIES: &[Family<PoolFigures>] = &[
    Family::gauge(
        "limpet_pool_load_imbalance_ratio",
        "The busiest backend's load over its fair share.",
        |pool, series| series.value(pool.view.imbalance),
    ),
    Family::gauge(
        "limpet_pool_failing_open",
        "Whether it serves although no backend is healthy.",
        |pool, series| series.value(pool.view.is_failing_open),
    ),
    Family::gauge(
        "limpet_pool_dns_stale_seconds",
        "How long DNS has been failing.",
        |pool, series| series.value(pool.stale_seconds),
    ),
    Family::counter(
        "limpet_pool_dns_failures_total",
        "Rounds of look-ups that failed.",
        |pool, series| series.count(&pool.counters.dns_failures),
    ),
    Family::counter(
        "limpet_pool_retries_denied_total",
        "Retries that the budget did not allow.",
        |pool, series| series.count(&pool.counters.retries_denied),
    ),
    Family::counter(
        "limpet_pool_spread_total",
        "Requests for hot keys that were spread away from their home.",
        |pool, series| series.count(&pool.counters.spread),
    ),
    Family::gauge(
        "limpet_pool_waiting",
        "Requests that are waiting for room on a backend.",
        |pool, series| series.value(pool.counters.waiting() as f64),
    ),
    Family::counter(
        "limpet_pool_waits_total",
        "Waits for room on a backend, by how each ended.",
        |pool, series| series.counts("result", pool.counters.waits.labelled()),
    ),
    Family::histogram("limpet_pool_wait_seconds", "How long those waits took.", |pool, series| {
        add_durations(series, &pool.counters.wait_time)
    }),
    Family::counter(
        "limpet_pool_cache_results_total",
        "Cache results of requests served at home and elsewhere.",
        |pool, series| {
            let PoolCounters { home, displaced, .. } = &pool.counters;
            for (pick, results) in [("home", home), ("displaced", displaced)] {
                for (result, count) in results.labelled() {
                    series.labelled(&[("pick", pick), ("result", result)], count.get());
                }
            }
        },
    ),
    Family::gauge(
        "limpet_pool_placement_info",
        "Equal on proxies that place keys alike.",
        |pool, series| {
            series.labelled(&[("policy", pool.policy), ("fingerprint", &pool.view.fingerprint)], 1)
        },
    ),
];

/// The values of the histogram's `le` label.
static BUCKETS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let seconds = LATENCY_BOUNDS.iter().map(|&micros| (micros as f64 / 1e6).to_string());
    seconds.chain(["+Inf".to_owned()]).collect()
});

pub fn render(state: &State) -> Parts {
    let (mut pools, mut backends) = (Vec::new(), Vec::new());
    for pool in &state.pools {
        let labels = Labels::default().with("pool", &pool.name);
        let mut figures = PoolFigures::read(pool, Time::now());
        for view in std::mem::take(&mut figures.view.backends) {
            backends.push((labels.clone().with("backend", &view.seat.backend.name), view));
        }
        pools.push((labels, figures));
    }
    // Encoding fails only for a family without a name or series, which `gather` never gives.
    let process = TextEncoder::new().encode_to_string(&state.metrics.registry.gather());
    Box::new(expose(BACKEND_FAMILIES, backends).chain(expose(POOL_FAMILIES, pools)).chain(process))
}

/// The format wants all series of a family together, so each family is one pass over the subjects.
fn expose<T>(
    families: &'static [Family<T>],
    subjects: Vec<(Labels, T)>,
) -> impl Iterator<Item = String> {
    let families = if subjects.is_empty() { &[] } else { families };
    let subjects = Arc::new(subjects);
    families.iter().flat_map(move |family| {
        let subjects = subjects.clone();
        let lines = (0..subjects.len()).map(move |n| {
            let (labels, subject) = &subjects[n];
            family.lines(subject, labels)
        });
        iter::once(family.heading()).chain(lines)
    })
}

impl PoolFigures {
    fn read(pool: &Pool, now: Time) -> Self {
        let stale = pool.live.stale.load();
        Self {
            view: PoolView::new(pool, &pool.live.snapshot.load_full(), now),
            policy: pool.config.policy.label(),
            stale_seconds: stale.as_ref().map_or(0.0, |stale| now.since(stale.0).as_secs_f64()),
            counters: pool.live.counters.total(),
        }
    }
}

fn purges(view: &BackendView) -> PurgeSummary {
    view.seat.backend.peer.purges.summary()
}

fn add_durations(series: &mut Series, durations: &Durations) {
    let buckets = iter::zip(&*BUCKETS, &durations.buckets).map(|(le, count)| (&**le, count.get()));
    series.histogram(buckets, durations.seconds())
}

fn traffic(view: &BackendView) -> BackendCounters {
    view.seat.backend.peer.counters.total()
}
