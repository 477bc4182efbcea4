//! The time to find a key's home and to build a placement, then the table in docs/policies.md.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion};
use limpet::placement::{Member, Placement, Scheme};

const SCHEMES: [(&str, Scheme); 5] = [
    ("ring-hash", Scheme::Ring { vnodes: 2048 }),
    ("maglev", Scheme::Maglev { table_size: 65537 }),
    ("rendezvous", Scheme::Rendezvous),
    ("jump", Scheme::Jump),
    ("hash-slots", Scheme::HashSlots),
];
const SIZES: [usize; 3] = [10, 100, 1000];

fn members(count: usize) -> Vec<Member> {
    (1..=count).map(|n| Member::new(format!("cache-{n:04}"), 1)).collect()
}

fn place(scheme: Scheme, members: &[Member]) -> Placement {
    Placement::new(scheme, members).expect("the members are valid")
}

fn keys(count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|n| format!("/assets/images/{n}.jpg").into_bytes()).collect()
}

fn main() {
    // A filter such as `maglev`, or `table`, chooses what runs.
    let filter = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(10)
        .configure_from_args();
    // Enough keys that a large ring does not stay in the CPU's nearest caches.
    let keys = keys(1 << 16);
    for (name, scheme) in SCHEMES {
        for size in SIZES {
            let (members, mut next) = (members(size), keys.iter().cycle());
            let placement = place(scheme, &members);
            let id = |what| BenchmarkId::new(format!("{what}/{name}"), size);
            criterion.bench_with_input(id("pick"), &placement, |b, p| {
                b.iter(|| next.next().map(|key| p.home(key)))
            });
            criterion.bench_with_input(id("overflow"), &placement, |b, p| {
                b.iter(|| next.next().map(|key| p.candidates(key).nth(1)))
            });
            criterion.bench_with_input(id("build"), &members, |b, members| {
                b.iter(|| place(scheme, members))
            });
        }
    }
    if filter.is_none_or(|filter| filter == "table") {
        table(&keys);
    }
}

fn table(timed_keys: &[Vec<u8>]) {
    let keys = keys(1_000_000);
    println!(
        "| policy | backends | busiest / mean | moved on add | moved on remove | pick | build | \
         memory |"
    );
    println!("| --- | --: | --: | --: | --: | --: | --: | --: |");
    for size in SIZES {
        for (name, scheme) in SCHEMES {
            let (all, more) = (members(size), members(size + 1));
            let placement = place(scheme, &all);
            let moved = |changed: &[Member]| {
                let after = place(scheme, changed);
                let moves = |key: &&Vec<u8>| {
                    placement.home(key).map(|n| &all[n]) != after.home(key).map(|n| &changed[n])
                };
                100.0 * keys.iter().filter(moves).count() as f64 / keys.len() as f64
            };
            let (added, removed) =
                (moved(&more), moved(&[&all[..size / 2], &all[size / 2 + 1..]].concat()));
            let busiest = placement.shares().iter().copied().fold(0.0, f64::max) * size as f64;
            let pick =
                median(|| timed_keys.iter().filter_map(|key| placement.home(key)).sum::<usize>())
                    / timed_keys.len() as u32;
            let build = median(|| place(scheme, &all));
            let kept = allocation_counter::measure(|| std::mem::forget(place(scheme, &all)));
            let memory = bytesize::ByteSize(kept.bytes_current.unsigned_abs());
            println!(
                "| {name} | {size} | {busiest:.3} | {added:.2}% | {removed:.2}% | {pick:?} | \
                 {build:.1?} | {memory} |"
            );
        }
    }
}

fn median<T>(mut work: impl FnMut() -> T) -> Duration {
    let mut times = [(); 9].map(|()| {
        let start = Instant::now();
        black_box(work());
        start.elapsed()
    });
    times.sort();
    times[times.len() / 2]
}
