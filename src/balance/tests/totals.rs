//! The totals that a large pool keeps are those that adding up its backends would give.

use super::*;

const RULE: Ejection = Ejection {
    failures: 1,
    duration: Duration::from_secs(3),
    max_duration: Duration::from_secs(9),
};

/// One random change to a backend's health, or to the members.
fn disturb(snapshot: &mut Snapshot<()>, rng: &mut fastrand::Rng, now: Time) {
    let place = rng.usize(..snapshot.seats.len());
    let backend = &snapshot.seats[place].backend;
    match rng.u32(..12) {
        0..4 => probe(snapshot, place, rng.bool(), now),
        4 | 5 => drop(backend.health(|health| health.eject(String::new(), RULE, now))),
        6 => backend.withhold(now),
        7 => snapshot.seats.iter().for_each(|seat| seat.backend.release(false, now)),
        8 => (0..snapshot.seats.len()).for_each(|place| probe(snapshot, place, false, now)),
        9 => (0..snapshot.seats.len()).for_each(|place| probe(snapshot, place, true, now)),
        _ => {
            let weights: Vec<_> = (0..rng.usize(12..40)).map(|_| rng.u32(0..4)).collect();
            let rules = Rules { fail_open: rng.bool(), ..snapshot.rules };
            *snapshot = pool(Some(snapshot), Scheme::Rendezvous, &weights, rules, now);
        }
    }
}

#[test]
fn the_totals_are_exact_through_failures_ejections_and_changes_of_members() {
    for seed in 0..10 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut snapshot = fresh(Scheme::Rendezvous, &[1; 30], Rules { floor: 1, ..PLAIN });
        let mut leases = Vec::new();
        for step in 0..2000 {
            let now = at(step / 20);
            match rng.u32(..20) {
                0 => disturb(&mut snapshot, &mut rng, now),
                1..8 if !leases.is_empty() => drop(leases.swap_remove(rng.usize(..leases.len()))),
                _ => leases.extend(pick(&snapshot, &format!("/{}", rng.u32(..9)), now)),
            }
            assert_eq!(snapshot.totals(now), snapshot.add_up(now), "seed {seed}, step {step}");
        }
    }
}

#[test]
fn the_totals_do_not_drift_when_threads_race_with_changes() {
    let rules = Rules { floor: 1, ..PLAIN };
    let latest = arc_swap::ArcSwap::from_pointee(fresh(Scheme::Rendezvous, &[1; 30], rules));
    let work = || {
        let mut held = std::collections::VecDeque::new();
        for n in 0..5000 {
            held.extend(pick(&latest.load(), &format!("/{}", n % 3), at(0)));
            held.drain(..held.len().saturating_sub(20));
        }
        held
    };
    let held = std::thread::scope(|threads| {
        let workers = [(); 3].map(|()| threads.spawn(work));
        let mut rng = fastrand::Rng::with_seed(12);
        while !workers.iter().all(|worker| worker.is_finished()) {
            let weights = vec![1; rng.usize(20..40)];
            let next = pool(Some(&latest.load()), Scheme::Rendezvous, &weights, rules, at(0));
            latest.store(next.into());
            probe(&latest.load(), rng.usize(..20), rng.bool(), at(0));
        }
        workers.map(|worker| worker.join().unwrap())
    });
    let snapshot = latest.load();
    // The first may take a census, and the second reads the counter.
    let kept = || [(); 2].map(|()| snapshot.totals(at(0)));
    assert_eq!(kept(), [snapshot.add_up(at(0)); 2]);
    drop(held);
    assert_eq!(kept()[1].in_flight, 0);
}
