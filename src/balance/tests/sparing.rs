//! The rule `sparing`, on a virtual clock.

use std::cell::Cell;
use std::rc::Rc;

use super::*;

const MAX_WAIT: Duration = Duration::from_millis(250);
const SPARING: Rules = Rules { overflow: Overflow::Sparing { max_wait: MAX_WAIT }, ..PLAIN };

/// A request's number, and whether its client has left.
struct Client(usize, Rc<Cell<bool>>);

impl Waiter for Client {
    fn has_left(&self) -> bool {
        self.1.get()
    }
}

/// One worker before one pool.
struct Worker {
    snapshot: Snapshot<()>,
    paces: Paces,
    rotation: AtomicUsize,
    lines: Lines<(), Client>,
    clients: Vec<Rc<Cell<bool>>>,
    now: Time,
}

impl Worker {
    /// It has seen one answer in ten take 30 ms and the others 2 ms, so its patience is about 44 ms.
    fn new(snapshot: Snapshot<()>) -> Self {
        let paces = Paces::default();
        for n in 0..1000 {
            let time = Duration::from_millis(if n % 10 == 0 { 30 } else { 2 });
            snapshot.seats.iter().for_each(|seat| paces.observe(&seat.backend, time));
        }
        let (rotation, lines) = (AtomicUsize::new(0), Lines::default());
        Self { snapshot, paces, rotation, lines, clients: Vec::new(), now: at(1000) }
    }

    fn of(weights: &[u32], rules: Rules) -> Self {
        Self::new(fresh(RING, weights, rules))
    }

    fn picker(&self) -> Picker<'_, ()> {
        let Self { snapshot, paces, rotation, now, .. } = self;
        Picker { snapshot, paces, rotation, now: *now }
    }

    /// `None` if it waits.
    fn ask(&mut self, key: &str) -> Option<Pick<()>> {
        let heat = self.snapshot.count(key.as_bytes());
        self.clients.push(Rc::default());
        let client = Client(self.clients.len() - 1, self.clients[self.clients.len() - 1].clone());
        let mut lines = std::mem::take(&mut self.lines);
        let outcome = lines.arrive(&self.picker(), key.as_bytes(), heat, || client);
        self.lines = lines;
        outcome.map(Result::unwrap)
    }

    /// Ticks for this many milliseconds, and gives the waits that have ended.
    fn pass(&mut self, milliseconds: u32) -> Vec<(usize, WaitEnd, Option<Pick<()>>)> {
        let mut lines = std::mem::take(&mut self.lines);
        for _ in 0..milliseconds {
            self.now = self.now + Duration::from_millis(1);
            lines.tick(&self.picker());
        }
        self.lines = lines;
        self.lines.take_ended().map(|(client, end, pick)| (client.0, end, pick.ok())).collect()
    }

    /// Different keys whose home is in this place.
    fn keys_on(&self, place: usize, count: usize) -> Vec<String> {
        let is_home = |key: &String| self.snapshot.placement.home(key.as_bytes()) == Some(place);
        (0..).map(|n| format!("/{n}")).filter(is_home).take(count).collect()
    }

    /// Fills the first backend up to the floor with ordinary keys, and gives more such keys.
    fn fill(&mut self) -> (Vec<Pick<()>>, Vec<String>) {
        let mut keys = self.keys_on(0, 20);
        let held = keys.drain(..8).map(|key| self.ask(&key).unwrap()).collect();
        (held, keys)
    }

    fn heat(&mut self, key: &str) {
        (0..2000).for_each(|_| drop(self.ask(key)));
    }

    fn loads(&self, key: &str) -> Vec<u32> {
        let candidates = self.snapshot.placement.candidates(key.as_bytes());
        candidates.map(|place| self.snapshot.seats[place].backend.in_flight()).collect()
    }
}

fn summary(ended: &[(usize, WaitEnd, Option<Pick<()>>)]) -> Vec<(WaitEnd, bool)> {
    let is_home =
        |pick: &Option<Pick<()>>| pick.as_ref().is_some_and(|pick| pick.lease.name == "b0");
    ended.iter().map(|(_, end, pick)| (*end, is_home(pick))).collect()
}

#[test]
fn ordinary_keys_wait_for_their_home_and_get_it_in_the_order_of_their_arrival() {
    let mut worker = Worker::of(&[1; 8], SPARING);
    let (mut held, keys) = worker.fill();
    assert!(keys[..3].iter().all(|key| worker.ask(key).is_none()));
    assert_eq!(worker.loads(&keys[0]).iter().sum::<u32>(), 8, "a wait holds no lease");
    assert!(worker.pass(20).is_empty());

    held.pop();
    assert!(worker.ask(&keys[3]).is_none(), "a newcomer does not take the room");
    held.truncate(4);
    let ended = worker.pass(1);
    assert_eq!(ended.iter().map(|ended| ended.0).collect::<Vec<_>>(), [8, 9, 10, 11]);
    assert_eq!(summary(&ended), [(WaitEnd::Room, true); 4]);
    assert!(ended.iter().all(|ended| ended.2.as_ref().unwrap().reason == Reason::Home));
}

#[test]
fn a_wait_lasts_about_one_miss_time_or_the_limit_and_then_goes_where_immediate_would() {
    for (limit, expected) in [(250, 44), (10, 10)] {
        let overflow = Overflow::Sparing { max_wait: Duration::from_millis(limit) };
        let mut worker = Worker::of(&[1; 8], Rules { overflow, ..PLAIN });
        let (_held, keys) = worker.fill();
        assert!(worker.ask(&keys[0]).is_none());
        assert!(worker.pass(expected - 2).is_empty());
        let (_, end, pick) = worker.pass(4).remove(0);
        let Pick { reason, is_spread, .. } = pick.as_ref().unwrap();
        assert_eq!((end, *reason, *is_spread), (WaitEnd::Overflow, Reason::Overflow, false));
        assert_eq!(worker.loads(&keys[0])[..3], [8, 1, 0]);
    }
}

#[test]
fn nothing_waits_without_samples_a_spread_of_times_or_a_limit_or_for_a_slow_backend() {
    let observe = |worker: &Worker, place: usize, milliseconds| {
        let backend = &worker.snapshot.seats[place].backend;
        (0..300).for_each(|_| worker.paces.observe(backend, Duration::from_millis(milliseconds)));
    };
    let cases: [&dyn Fn(&mut Worker); 4] = [
        &|worker| worker.paces = Paces::default(),
        &|worker| {
            worker.paces = Paces::default();
            observe(worker, 0, 30);
        },
        &|worker| worker.snapshot.rules.overflow = Overflow::Sparing { max_wait: Duration::ZERO },
        &|worker| observe(worker, 0, 100),
    ];
    for (number, change) in cases.into_iter().enumerate() {
        let mut worker = Worker::of(&[1; 8], SPARING);
        change(&mut worker);
        let (_held, keys) = worker.fill();
        let reason = worker.ask(&keys[0]).map(|pick| pick.reason);
        assert_eq!(reason, Some(Reason::Overflow), "case {number}");
    }
}

#[test]
fn once_a_wait_has_been_in_vain_nothing_waits_until_the_backend_takes_a_request_again() {
    let mut worker = Worker::of(&[1; 8], SPARING);
    let (mut tunnels, keys) = worker.fill();
    worker.ask(&keys[0]);
    worker.pass(30);
    worker.ask(&keys[1]);
    assert_eq!(summary(&worker.pass(16)), [(WaitEnd::Overflow, false); 2]);
    assert!(worker.ask(&keys[2]).is_some());

    tunnels.pop();
    worker.pass(1);
    tunnels.extend(worker.ask(&keys[3]));
    assert!(worker.ask(&keys[4]).is_none());
}

#[test]
fn a_cap_that_is_mostly_downloads_is_not_waited_for_once_a_wait_has_run_out() {
    for (downloads, waits_again) in [(7, false), (3, true)] {
        let mut worker = Worker::of(&[1; 8], SPARING);
        let (mut held, keys) = worker.fill();
        held[..downloads].iter_mut().for_each(|pick| pick.lease.begin_streaming());
        keys[..2].iter().for_each(|key| drop(worker.ask(key)));
        held.pop();
        let served = worker.pass(60);
        assert_eq!(summary(&served), [(WaitEnd::Room, true), (WaitEnd::Overflow, false)]);
        assert_eq!(worker.ask(&keys[2]).is_none(), waits_again);
        worker.now = worker.now + Duration::from_secs(10);
        assert!(waits_again || worker.ask(&keys[3]).is_none());
    }
}

#[test]
fn no_backend_of_a_large_pool_looks_slow_when_the_caches_have_warmed_up() {
    let mut worker = Worker::of(&[1; 64], SPARING);
    worker.snapshot = fresh(RING, &[1; 64], SPARING);
    let mut rng = fastrand::Rng::with_seed(1);
    for n in 0..10_000 {
        let time = Duration::from_millis(if n < 6000 || rng.u32(..20) == 0 { 30 } else { 2 });
        worker.paces.observe(&worker.snapshot.seats[rng.usize(..64)].backend, time);
    }
    let (_held, keys) = worker.fill();
    assert!(worker.ask(&keys[0]).is_none());
}

#[test]
fn a_request_that_changes_its_line_keeps_its_place_in_the_order() {
    let mut worker = Worker::of(&[1; 32], SPARING);
    let then_b1 =
        |key: &String| worker.snapshot.placement.candidates(key.as_bytes()).nth(1) == Some(1);
    let early = worker.keys_on(0, 400).into_iter().find(then_b1).unwrap();
    let (_held, _) = worker.fill();
    let on_b1 = worker.keys_on(1, 9);
    let mut held: Vec<_> = on_b1[..8].iter().map(|key| worker.ask(key).unwrap()).collect();
    worker.ask(&early);
    worker.pass(5);
    worker.ask(&on_b1[8]);
    probe(&worker.snapshot, 0, false, worker.now);
    assert!(worker.pass(1).is_empty());
    held.pop();
    assert_eq!(worker.pass(1)[0].0, 16);
}

#[test]
fn a_wait_ends_when_its_client_leaves_its_home_fails_or_the_rule_changes() {
    let mut worker = Worker::of(&[1; 8], SPARING);
    let (_held, keys) = worker.fill();
    keys[..3].iter().for_each(|key| drop(worker.ask(key)));
    worker.clients[8].set(true);
    assert_eq!(summary(&worker.pass(1)), [(WaitEnd::Left, false)]);
    probe(&worker.snapshot, 0, false, worker.now);
    let ended = worker.pass(1);
    assert_eq!(summary(&ended), [(WaitEnd::Room, false); 2]);
    assert_eq!(ended[0].2.as_ref().unwrap().reason, Reason::Failover);

    for (weights, rules, end) in [
        ([0, 1, 1, 1, 1, 1, 1, 1], SPARING, WaitEnd::Room),
        ([1; 8], PLAIN, WaitEnd::Overflow),
        ([0; 8], SPARING, WaitEnd::Refused),
    ] {
        let mut worker = Worker::of(&[1; 8], SPARING);
        let (_held, keys) = worker.fill();
        worker.ask(&keys[0]);
        worker.snapshot = pool(Some(&worker.snapshot), RING, &weights, rules, worker.now);
        assert_eq!(summary(&worker.pass(1)), [(end, false)]);
    }
}

#[test]
fn past_the_limit_on_waiting_requests_a_pick_overflows_at_once() {
    let mut worker = Worker::of(&[1; 8], SPARING);
    let (_held, _) = worker.fill();
    let keys = worker.keys_on(0, 4300);
    assert_eq!(keys.iter().filter(|key| worker.ask(key).is_none()).count(), 4096);
}

#[test]
fn a_hot_key_stays_at_home_below_the_floor_and_is_then_spread_by_weight() {
    for weights in [[1; 8], [1, 2, 3, 4, 4, 3, 2, 1]] {
        let mut worker = Worker::of(&weights, SPARING);
        worker.heat("/hot");
        let mut held: Vec<_> = (0..9).map(|_| worker.ask("/hot").unwrap()).collect();
        assert_eq!(worker.loads("/hot")[..3], [8, 1, 0]);
        assert_eq!((held[8].reason, held[8].is_spread), (Reason::Overflow, true));

        let total: u32 = weights.iter().sum();
        held.extend((9..total * 25).map(|_| worker.ask("/hot").unwrap()));
        for seat in &worker.snapshot.seats {
            assert_eq!(seat.backend.in_flight(), 25 * seat.weight, "{weights:?}");
        }
    }
}

#[test]
fn a_key_that_is_nearly_hot_stays_at_home_up_to_the_cap_and_then_does_not_wait() {
    let mut worker = Worker::of(&[1; 8], SPARING);
    let key = worker.keys_on(0, 21).remove(20);
    (0..12).for_each(|_| assert_eq!(worker.ask(&key).unwrap().reason, Reason::Home));
    let (_held, _) = worker.fill();
    let Pick { reason, is_spread, .. } = worker.ask(&key).unwrap();
    assert_eq!((reason, is_spread), (Reason::Overflow, false));
}

#[test]
fn a_key_reaches_further_with_its_share_and_an_ordinary_key_nowhere() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut worker = Worker::of(&[1; 16], SPARING);
    for _ in 0..20_000 {
        let key = match rng.u32(..100) {
            0..6 => "/warm".to_owned(),
            6..26 => "/hot".to_owned(),
            _ => format!("/{}", rng.u32(..5000)),
        };
        worker.ask(&key);
    }
    let reach = |key: &str| worker.picker().forecast(key.as_bytes()).reach;
    assert!((2..=5).contains(&reach("/warm")) && (7..=14).contains(&reach("/hot")));
    assert!((0..5000).filter(|n| reach(&format!("/{n}")) > 1).count() < 5);
}

#[test]
fn a_hot_key_is_spread_over_zones_first_and_not_onto_a_backend_before_its_turn() {
    let zoned =
        |n: u32| Member { zone: Some(format!("z{}", n % 3)), ..Member::new(format!("b{n}"), 1) };
    let members: Vec<_> = (0..9).map(zoned).collect();
    let mut snapshot = fresh(RING, &[1; 9], SPARING);
    snapshot.placement = Placement::new(RING, &members).unwrap().spread_zones(&members).into();
    let mut worker = Worker::new(snapshot);
    worker.heat("/hot");
    let held: Vec<_> = (0..24).map(|_| worker.ask("/hot").unwrap()).collect();
    let zone = |pick: &Pick<()>| pick.lease.name[1..].parse::<u32>().unwrap() % 3;
    assert!((0..3).all(|wanted| held.iter().filter(|pick| zone(pick) == wanted).count() == 8));

    let rules = Rules { warm_up: WARM.warm_up, ..SPARING };
    let mut worker = Worker::of(&[1; 4], rules);
    worker.snapshot = pool(Some(&worker.snapshot), RING, &[1; 5], rules, worker.now);
    let key = worker.keys_on(4, 1).remove(0);
    worker.heat(&key);
    let held: Vec<_> = (0..40).map(|_| worker.ask(&key).unwrap()).collect();
    assert_eq!(worker.snapshot.seats[4].backend.in_flight(), 0);
    assert!(held.iter().all(|pick| pick.reason == Reason::WarmUp));
}

#[test]
fn a_key_waits_for_the_backend_that_it_is_on_during_a_warm_up_or_a_failure() {
    let rules = Rules { warm_up: WARM.warm_up, ..SPARING };
    for is_failure in [false, true] {
        let mut worker = Worker::of(&[1; 8], rules);
        let newcomer = if is_failure { 7 } else { 8 };
        if is_failure {
            probe(&worker.snapshot, 7, false, worker.now);
        } else {
            worker.snapshot = pool(Some(&worker.snapshot), RING, &[1; 9], rules, worker.now);
        }
        let is_on_b0 =
            |key: &String| pick(&worker.snapshot, key, worker.now).unwrap().0.name == "b0";
        let key = worker.keys_on(newcomer, 200).into_iter().find(is_on_b0).unwrap();
        let lease = |key: &String| pick(&worker.snapshot, key, worker.now).unwrap();
        let mut held = [&key; 8].map(lease).into_iter().collect::<Vec<_>>();
        assert!(worker.ask(&key).is_none());
        held.pop();
        assert_eq!(summary(&worker.pass(1)), [(WaitEnd::Room, true)]);
    }
}

#[test]
fn replicas_share_a_key_as_before_and_it_waits_only_when_all_of_them_are_full() {
    let mut worker = Worker::of(&[1; 32], Rules { replicas: 2, floor: 3, ..SPARING });
    let mut held: Vec<_> = (0..6).map(|_| worker.ask("/key").unwrap()).collect();
    assert_eq!((held[0].reason, held[1].reason), (Reason::Home, Reason::Replica));
    assert_eq!(worker.loads("/key")[..3], [3, 3, 0]);
    assert!(worker.ask("/key").is_none());
    held.remove(1);
    let (_, end, pick) = worker.pass(1).remove(0);
    assert_eq!((end, pick.unwrap().reason), (WaitEnd::Room, Reason::Replica));
}

#[test]
fn a_retry_leaves_out_what_was_tried_and_does_not_wait() {
    let mut worker = Worker::of(&[1; 8], SPARING);
    let (_held, _) = worker.fill();
    let second_is_b0 =
        |key: &String| worker.snapshot.placement.candidates(key.as_bytes()).nth(1) == Some(0);
    let key = worker.keys_on(1, 100).into_iter().find(second_is_b0).unwrap();
    let tried = [worker.snapshot.seats[1].backend.clone()];
    let retry = worker.picker().pick(Some(key.as_bytes()), Heat::default(), &tried).unwrap();
    assert_eq!((retry.reason, &worker.loads(&key)[..3]), (Reason::Retry, &[0, 8, 1][..]));
}

#[test]
fn no_lease_is_given_at_or_above_the_cap_and_every_request_gets_one() {
    let mut rng = fastrand::Rng::with_seed(12);
    for scheme in SCHEMES.repeat(2) {
        let weights: Vec<u32> = (0..rng.usize(2..24)).map(|_| rng.u32(1..4)).collect();
        let (factor, floor, replicas) = (rng.u32(100..200), rng.u32(1..6), rng.u32(1..3));
        let mut worker =
            Worker::new(fresh(scheme, &weights, Rules { factor, floor, replicas, ..SPARING }));
        let (mut held, mut served) = (Vec::new(), 0);
        for _ in 0..2000 {
            let key = format!("/{}", rng.u32(..30).pow(2) % rng.u32(1..200));
            let mut picks = Vec::from_iter(worker.ask(&key));
            picks.extend(worker.pass(rng.u32(..2)).into_iter().map(|ended| ended.2.unwrap()));
            // No lease has ended since these were given, so the total is at its highest.
            let total = (held.len() + picks.len()) as u32;
            for pick in &picks {
                let weight = worker.snapshot.seat(&pick.lease.name).unwrap().weight;
                let cap = (total * factor * weight).div_ceil(100 * weights.iter().sum::<u32>());
                assert!(pick.lease.in_flight() <= cap.max(floor), "{scheme:?}");
            }
            served += picks.len();
            held.extend(picks);
            while held.len() > rng.usize(50..150) {
                held.swap_remove(rng.usize(..held.len()));
            }
        }
        assert_eq!(served + worker.pass(300).len(), 2000);
    }
}

#[test]
fn racing_threads_do_not_spread_a_key_past_the_cap() {
    for _ in 0..100 {
        let (snapshot, paces) = (fresh(RING, &[1; 20], SPARING), Paces::default());
        let picker = Picker {
            snapshot: &snapshot,
            paces: &paces,
            rotation: &AtomicUsize::new(0),
            now: at(1),
        };
        let pick = |_| picker.pick(Some(b"/hot"), snapshot.count(b"/hot"), &[]).unwrap();
        let hold = || (0..100).map(pick).collect::<Vec<_>>();
        let _held = std::thread::scope(|threads| {
            [(); 4].map(|()| threads.spawn(hold)).map(|t| t.join().unwrap())
        });
        assert!(snapshot.seats.iter().all(|seat| seat.backend.in_flight() <= 30));
    }
}

#[test]
fn counting_and_spreading_allocate_nothing() {
    let mut worker = Worker::of(&[1; 40], SPARING);
    worker.heat("/hot");
    let mut held = Vec::with_capacity(200);
    let mut crowd = || {
        held.clear();
        held.extend(
            (0..200)
                .map(|_| worker.picker().pick(Some(b"/hot"), worker.snapshot.count(b"/hot"), &[])),
        );
    };
    crowd();
    assert_eq!(allocation_counter::measure(crowd).count_total, 0);
}
