//! `/metrics`. The series of pools and backends are read from the live state at each scrape.

use std::collections::BTreeMap;

use prometheus::TextEncoder;
use prometheus::proto::{
    self, Bucket, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use crate::clock::Time;
use crate::fleet::{Pool, State};
use crate::telemetry::{BackendCounters, Counter, LATENCY_BOUNDS};

pub fn render(state: &State) -> prometheus::Result<String> {
    let mut families = Families::default();
    state.pools.iter().for_each(|pool| add_pool(&mut families, pool, Time::now()));
    let all: Vec<_> = families.0.into_values().chain(state.metrics.registry.gather()).collect();
    TextEncoder::new().encode_to_string(&all)
}

fn add_pool(families: &mut Families, pool: &Pool, now: Time) {
    let snapshot = pool.live.snapshot.load_full();
    let mut bound = snapshot.bound(now);
    for (place, seat) in snapshot.seats.iter().enumerate() {
        let backend = &seat.backend;
        let mut series =
            Series { families, labels: vec![("pool", &pool.name), ("backend", &backend.name)] };
        let cap = bound.cap(seat).map_or(f64::INFINITY, f64::from);
        let warm = snapshot.warm_up_progress(place, now).unwrap_or(1.0);
        series.gauge(
            "limpet_backend_in_flight",
            "Requests that hold a lease.",
            backend.in_flight(),
        );
        series.gauge(
            "limpet_backend_capacity",
            "The load at which the backend takes no more requests now.",
            cap,
        );
        series.gauge(
            "limpet_backend_up",
            "Whether it passes its probes and is not ejected.",
            backend.is_healthy(now),
        );
        series.gauge(
            "limpet_backend_ejected",
            "Whether it is out for failing real requests.",
            backend.is_ejected(now),
        );
        series.gauge("limpet_backend_weight", "Its weight; 0 while it drains.", seat.weight);
        series.gauge(
            "limpet_backend_keyspace_ratio",
            "The share of keys whose home it is.",
            snapshot.placement.shares()[place],
        );
        series.gauge("limpet_backend_warm_up_ratio", "How much of its warm-up is done.", warm);
        add_traffic(&mut series, &backend.peer.counters.total());
    }

    let counters = pool.live.counters.total();
    let fingerprint = pool.config.fingerprint(&snapshot.placement);
    let stale =
        pool.live.stale.load().as_ref().map_or(0.0, |stale| now.since(stale.0).as_secs_f64());
    let mut series = Series { families, labels: vec![("pool", &pool.name)] };
    series.gauge(
        "limpet_pool_load_imbalance_ratio",
        "The busiest backend's load over its fair share.",
        bound.imbalance(),
    );
    series.gauge(
        "limpet_pool_failing_open",
        "Whether it serves although no backend is healthy.",
        bound.is_failing_open(),
    );
    series.gauge("limpet_pool_dns_stale_seconds", "How long DNS has been failing.", stale);
    series.counter(
        "limpet_pool_dns_failures_total",
        "Rounds of look-ups that failed.",
        &counters.dns_failures,
    );
    series.counter(
        "limpet_pool_retries_denied_total",
        "Retries that the budget did not allow.",
        &counters.retries_denied,
    );
    for (pick, results) in [("home", &counters.home), ("displaced", &counters.displaced)] {
        let help = "Cache results of requests served at home and elsewhere.";
        series.with("pick", pick).counters(
            "limpet_pool_cache_results_total",
            help,
            "result",
            results.labelled(),
        );
    }
    let mut series = series.with("policy", pool.config.policy.label());
    series.with("fingerprint", &fingerprint).gauge(
        "limpet_pool_placement_info",
        "Equal on proxies that place keys alike.",
        1,
    );
}

fn add_traffic(series: &mut Series, counters: &BackendCounters) {
    series.counters(
        "limpet_backend_requests_total",
        "Responses from the backend.",
        "code",
        counters.responses.labelled(),
    );
    series.counters(
        "limpet_backend_picks_total",
        "Times it was chosen, and why.",
        "reason",
        counters.picks.labelled(),
    );
    series.counters(
        "limpet_backend_errors_total",
        "Transport failures.",
        "kind",
        counters.errors.labelled(),
    );
    let help = "What its responses say of its cache.";
    series.counters(
        "limpet_backend_cache_results_total",
        help,
        "result",
        counters.cache.labelled(),
    );
    for (direction, bytes) in [("sent", &counters.sent), ("received", &counters.received)] {
        series.with("direction", direction).counter(
            "limpet_backend_bytes_total",
            "Bytes of bodies and tunnels.",
            bytes,
        );
    }

    let (mut histogram, mut buckets, mut total) = (Histogram::default(), Vec::new(), 0);
    for (n, counter) in counters.latency.iter().enumerate() {
        total += counter.get();
        buckets.extend(LATENCY_BOUNDS.get(n).map(|&micros| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(micros as f64 / 1e6);
            bucket.set_cumulative_count(total);
            bucket
        }));
    }
    histogram.set_bucket(buckets);
    histogram.set_sample_count(total);
    histogram.set_sample_sum(counters.latency_nanos.get() as f64 / 1e9);
    let help = "Time from the pick to the response head.";
    series.add("limpet_backend_response_seconds", help, MetricType::HISTOGRAM, |metric| {
        metric.set_histogram(histogram)
    });
}

#[derive(Default)]
struct Families(BTreeMap<&'static str, MetricFamily>);

/// Adds series that have these labels.
struct Series<'a> {
    families: &'a mut Families,
    labels: Vec<(&'static str, &'a str)>,
}

impl Series<'_> {
    fn with<'b>(&'b mut self, label: &'static str, value: &'b str) -> Series<'b> {
        Series { families: self.families, labels: [&self.labels[..], &[(label, value)]].concat() }
    }

    fn gauge(&mut self, name: &'static str, help: &str, value: impl Into<f64>) {
        let mut gauge = Gauge::default();
        gauge.set_value(value.into());
        self.add(name, help, MetricType::GAUGE, |metric| metric.set_gauge(gauge));
    }

    fn counter(&mut self, name: &'static str, help: &str, value: &Counter) {
        let mut counter = proto::Counter::default();
        counter.set_value(value.get() as f64);
        self.add(name, help, MetricType::COUNTER, |metric| metric.set_counter(counter));
    }

    fn counters<'c>(
        &mut self,
        name: &'static str,
        help: &str,
        label: &'static str,
        counters: impl Iterator<Item = (&'static str, &'c Counter)>,
    ) {
        counters.for_each(|(value, counter)| self.with(label, value).counter(name, help, counter));
    }

    fn add(
        &mut self,
        name: &'static str,
        help: &str,
        kind: MetricType,
        fill: impl FnOnce(&mut Metric),
    ) {
        let pair = |&(label, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(label.into());
            pair.set_value(value.into());
            pair
        };
        let mut metric = Metric::from_label(self.labels.iter().map(pair).collect());
        fill(&mut metric);
        let family = self.families.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(name.into());
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        });
        family.mut_metric().push(metric);
    }
}
