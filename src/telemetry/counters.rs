//! Counters that belong to a backend or pool, so its series come and go with it and the request
//! path looks up no labels.
//!
//! Each thread counts in memory of its own, and a scrape adds the threads up. So counting takes no
//! locked instruction, and moves no cache line between cores.

use std::marker::PhantomData;
use std::ops::Index;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;
use thread_local::ThreadLocal;

use super::CacheResult;
use crate::balance::{Reason, WaitEnd};
use crate::upstream::FailureKind;

/// Upper bounds of the latency histogram, in microseconds.
pub const LATENCY_BOUNDS: [u64; 14] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 10_000_000, 60_000_000,
];

/// One set of counters for each thread that has counted anything.
#[derive(Default)]
pub struct PerThread<T: Send>(ThreadLocal<Box<T>>);

pub trait Counters: Default + Send + Sync {
    /// Every counter, always in the same order.
    fn each(&self) -> impl Iterator<Item = &Counter>;
}

impl<T: Counters> PerThread<T> {
    /// The calling thread's own.
    #[inline]
    pub fn local(&self) -> &T {
        self.0.get_or_default()
    }

    pub fn total(&self) -> T {
        let total = T::default();
        for local in &self.0 {
            total.each().zip(local.each()).for_each(|(sum, part)| sum.add(part.get()));
        }
        total
    }
}

/// Any thread may read it, but only one may add to it.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// The values of a metric's label, of which there are `N`.
pub trait Label<const N: usize>: Copy {
    const VALUES: [Self; N];

    fn text(self) -> &'static str;

    /// Below `N`, and different for each value.
    fn slot(self) -> usize;
}

macro_rules! label {
    ($type:ty) => {
        impl Label<{ <$type>::ALL.len() }> for $type {
            const VALUES: [Self; Self::ALL.len()] = Self::ALL;

            fn text(self) -> &'static str {
                self.label()
            }

            fn slot(self) -> usize {
                self as usize
            }
        }
    };
}

label!(Reason);
label!(CacheResult);
label!(FailureKind);
label!(StatusClass);
label!(WaitEnd);

/// A counter for each value of a label.
pub struct CountersBy<L, const N: usize>([Counter; N], PhantomData<L>);

impl<L: Label<N>, const N: usize> CountersBy<L, N> {
    pub fn labelled(&self) -> impl Iterator<Item = (&'static str, &Counter)> {
        L::VALUES.into_iter().map(|value| (value.text(), &self[value]))
    }
}

impl<L, const N: usize> Default for CountersBy<L, N> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()), PhantomData)
    }
}

impl<L: Label<N>, const N: usize> Index<L> for CountersBy<L, N> {
    type Output = Counter;

    #[inline]
    fn index(&self, value: L) -> &Counter {
        &self.0[value.slot()]
    }
}

#[derive(Clone, Copy)]
pub enum StatusClass {
    Informational,
    Success,
    Redirection,
    ClientError,
    ServerError,
}

impl StatusClass {
    const ALL: [Self; 5] = [
        Self::Informational,
        Self::Success,
        Self::Redirection,
        Self::ClientError,
        Self::ServerError,
    ];

    /// A status past 599 counts as a server error (RFC 9110, section 15).
    fn of(status: StatusCode) -> Self {
        match status.as_u16() {
            ..200 => Self::Informational,
            200..300 => Self::Success,
            300..400 => Self::Redirection,
            400..500 => Self::ClientError,
            500.. => Self::ServerError,
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::Informational => "1xx",
            Self::Success => "2xx",
            Self::Redirection => "3xx",
            Self::ClientError => "4xx",
            Self::ServerError => "5xx",
        }
    }
}

/// A histogram over [`LATENCY_BOUNDS`].
#[derive(Default)]
pub struct Durations {
    /// Not cumulative; the last is for everything past the bounds.
    pub buckets: [Counter; LATENCY_BOUNDS.len() + 1],
    nanos: Counter,
}

impl Durations {
    #[inline]
    fn add(&self, duration: Duration) {
        let nanos = duration.as_nanos() as u64;
        let bucket = LATENCY_BOUNDS.iter().take_while(|&&bound| nanos > bound * 1000).count();
        self.buckets[bucket].add(1);
        self.nanos.add(nanos);
    }

    pub fn seconds(&self) -> f64 {
        self.nanos.get() as f64 / 1e9
    }
}

type ByCacheResult = CountersBy<CacheResult, { CacheResult::ALL.len() }>;

#[derive(Default)]
pub struct BackendCounters {
    pub picks: CountersBy<Reason, { Reason::ALL.len() }>,
    pub responses: CountersBy<StatusClass, { StatusClass::ALL.len() }>,
    pub cache: ByCacheResult,
    pub received: Counter,
    pub sent: Counter,
    pub latency: Durations,
    pub errors: CountersBy<FailureKind, { FailureKind::ALL.len() }>,
}

impl BackendCounters {
    #[inline]
    pub fn responded(&self, status: StatusCode, latency: Duration) {
        self.responses[StatusClass::of(status)].add(1);
        self.latency.add(latency);
    }
}

impl Counters for BackendCounters {
    fn each(&self) -> impl Iterator<Item = &Counter> {
        let Self { picks, responses, cache, received, sent, latency, errors } = self;
        let groups: [&[Counter]; 5] =
            [&picks.0, &responses.0, &cache.0, &latency.buckets, &errors.0];
        groups.into_iter().flatten().chain([received, sent, &latency.nanos])
    }
}

#[derive(Default)]
pub struct PoolCounters {
    /// Cache results of requests that their home served.
    pub home: ByCacheResult,
    /// Cache results of requests that another backend served.
    pub displaced: ByCacheResult,
    pub retries_denied: Counter,
    pub dns_failures: Counter,
    pub spread: Counter,
    pub waits_begun: Counter,
    pub waits: CountersBy<WaitEnd, { WaitEnd::ALL.len() }>,
    pub wait_time: Durations,
}

impl PoolCounters {
    /// The requests that are waiting for room now.
    pub fn waiting(&self) -> u64 {
        self.waits_begun.get().saturating_sub(self.waits.0.iter().map(Counter::get).sum())
    }

    pub fn waited(&self, end: WaitEnd, time: Duration) {
        self.waits[end].add(1);
        self.wait_time.add(time);
    }

    #[inline]
    pub fn cached(&self, reason: Reason, result: CacheResult) {
        match reason {
            Reason::Home => self.home[result].add(1),
            Reason::NoKey => {}
            _ => self.displaced[result].add(1),
        }
    }
}

impl Counters for PoolCounters {
    fn each(&self) -> impl Iterator<Item = &Counter> {
        let Self {
            home,
            displaced,
            retries_denied,
            dns_failures,
            spread,
            waits_begun,
            waits,
            wait_time,
        } = self;
        let groups: [&[Counter]; 4] = [&home.0, &displaced.0, &waits.0, &wait_time.buckets];
        groups.into_iter().flatten().chain([
            retries_denied,
            dns_failures,
            spread,
            waits_begun,
            &wait_time.nanos,
        ])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_total_has_every_thread_s_counts_even_after_the_thread_has_ended() {
        let counters = PerThread::<BackendCounters>::default();
        std::thread::scope(|threads| {
            for _ in 0..4 {
                threads.spawn(|| {
                    (0..10_000).for_each(|_| counters.local().picks[Reason::Retry].add(1))
                });
            }
        });
        counters.local().sent.add(7);
        let total = counters.total();
        let picks: Vec<_> = total.picks.labelled().filter(|(_, count)| count.get() > 0).collect();
        assert_eq!((picks.len(), picks[0].0, picks[0].1.get()), (1, "retry", 40_000));
        assert_eq!(total.sent.get(), 7);
    }
}
