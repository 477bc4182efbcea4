//! A purge is never lost: not when its sender leaves, and not when a cache is away.

mod senders;

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::harness::nameserver::{Nameserver, Record, Zone};
use crate::harness::*;

const MUST_BE_EMPTIED: &str = "cache must be emptied: it may serve objects that were purged";

/// The status, and the backends that the purge is owed to.
async fn purge(limpet: &Limpet, path: &str) -> (u16, Value) {
    let answer = limpet.send(&format!("PURGE {path}"), &[]).await;
    assert_eq!(answer.json()["ok"], answer.status == 200);
    (answer.status, answer.json()["owed"].clone())
}

fn lines(verb: &str, numbers: std::ops::Range<usize>) -> Vec<String> {
    numbers.map(|n| format!("{verb} /{n}")).collect()
}

/// Asks for the key until this backend serves it.
async fn until_served_by(limpet: &Limpet, key: &str, name: &str) {
    until(&format!("{name} serves"), async || limpet.get(key).await.backend() == name).await;
}

#[tokio::test]
async fn a_cache_gets_what_it_missed_whole_and_in_order_before_it_gets_a_key() {
    for back in [Version::H1, Version::H2] {
        let (limpet, mut backends) = tier(3, back.upstream()).await;
        let key = limpet.key_on(&["b0"]).await;
        backends[0].kill().await;
        for n in 0..30 {
            let ban = request(&format!("BAN /{n}?q"), &[("x-ban", "tag")]).map(|_| full("why"));
            let answer = Client::connect(limpet.address, Version::H1).await.send(ban).await;
            assert_eq!((answer.status, &answer.json()["owed"]), (502, &json!(["b0"])));
        }
        let backend = limpet.api("/p/backends/b0").await;
        assert_eq!((&backend["state"], &backend["purges_owed"]), (&json!("withheld"), &json!(30)));
        assert_eq!(limpet.total("purges_owed b0").await, 30.0);

        backends[0].revive();
        until_served_by(&limpet, &key, "b0").await;
        let seen = backends[0].seen();
        assert_eq!(seen.len(), 31);
        for (n, ban) in seen[..30].iter().enumerate() {
            assert_eq!(format!("{} {}", ban.head.method, ban.head.uri.path()), format!("BAN /{n}"));
            assert_eq!((ban.head.uri.query(), &*ban.field("x-ban")), (Some("q"), "tag"));
            assert_eq!((&*ban.field("x-forwarded-for"), &ban.body), ("127.0.0.1", &"why".into()));
        }
        assert_eq!(limpet.total("purges_owed").await + limpet.total("must_be_emptied").await, 0.0);
    }
}

#[tokio::test]
async fn only_a_503_leaves_an_answered_purge_owed() {
    let (limpet, caches) = Cache::tier(2, "").await;
    for (status, expected) in [(404, 200), (412, 200), (405, 502), (500, 502), (504, 502)] {
        caches[0].set(Condition::Purges(status));
        assert_eq!(purge(&limpet, "/a").await, (expected, json!([])), "{status}");
    }
    caches[0].set(Condition::Purges(503));
    assert_eq!(purge(&limpet, "/a").await, (502, json!(["b0"])));
    caches[0].set(Condition::Purges(405));
    limpet.wait_for("b0", "up").await;
    assert_eq!(limpet.event("backend refused a purge that it was owed").await["status"], 405);

    limpet.reload(&Cache::pool("broadcast: {statuses: [200, 405, 503]}", &caches)).await;
    for (status, expected) in [(405, 200), (503, 200), (404, 502)] {
        caches[0].set(Condition::Purges(status));
        assert_eq!(purge(&limpet, "/a").await, (expected, json!([])), "{status}");
    }
}

#[tokio::test]
async fn a_new_purge_goes_after_those_that_are_owed() {
    let (limpet, mut backends) = tier(2, "").await;
    backends[0].kill().await;
    for n in 0..20 {
        purge(&limpet, &format!("/{n}")).await;
    }
    backends[0].revive();
    purge(&limpet, "/20").await;
    until("b0 has them all", async || backends[0].count() == 21).await;
    let seen = backends[0].seen().into_iter().map(|seen| format!("PURGE {}", seen.head.uri));
    assert_eq!(seen.collect::<Vec<_>>(), lines("PURGE", 0..21));
}

#[tokio::test]
async fn a_purge_does_not_wait_out_a_frozen_cache_whether_or_not_that_is_known() {
    let probed =
        "health-check: {path: /up, interval: 50ms, timeout: 500ms, fall: 1}, ejection: off";
    join_all([("", "up"), (probed, "down")].map(async |(settings, state)| {
        // A purge that waited for its time-out would outlast the test's patience.
        let (limpet, caches) = Cache::tier(2, settings).await;
        let key = limpet.key_on(&["b0"]).await;
        caches[0].set(Condition::Frozen);
        limpet.wait_for("b0", state).await;
        for n in 0..100 {
            assert_eq!(purge(&limpet, &format!("/{n}")).await, (502, json!(["b0"])));
        }
        caches[0].set(Condition::Well);
        until_served_by(&limpet, &key, "b0").await;
        let mut served = caches[0].served();
        served.retain(|line| line != "get /up");
        served.dedup();
        assert_eq!(served, [lines("purge", 0..100), vec![format!("get {key}")]].concat());
    }))
    .await;
}

#[tokio::test]
async fn a_replay_that_hangs_in_a_cut_is_sent_again_when_the_cut_ends() {
    let (limpet, caches) = Cache::tier(2, "").await;
    caches[0].set(Condition::Purges(503));
    purge(&limpet, "/0").await;
    caches[0].set(Condition::CutOff);
    until("b0 is known to be silent", async || {
        let answer = limpet.send("PURGE /1", &[]).await.json();
        answer["results"][0]["error"].as_str().unwrap().starts_with("it does not answer")
    })
    .await;
    caches[0].set(Condition::Well);
    limpet.reaches("purges_owed", 0).await;
    assert_eq!(caches[0].served()[..2], lines("purge", 0..2));
    assert_eq!(limpet.events(MUST_BE_EMPTIED).len(), 0);
}

#[tokio::test]
async fn a_purge_that_no_cache_can_take_holds_up_neither_other_purges_nor_requests() {
    for settings in ["", "when-all-down: reject"] {
        let (limpet, caches) = Cache::tier(3, settings).await;
        let before = limpet.placement().await;
        assert_eq!(purge(&limpet, "/fatal").await, (502, json!(["b0", "b1", "b2"])));
        assert_eq!(limpet.placement().await, before);
        assert_eq!(purge(&limpet, "/a").await, (200, json!([])));
        assert!(caches.iter().all(|cache| cache.served().contains(&"purge /a".into())));
    }
}

#[tokio::test]
async fn what_is_owed_behind_a_purge_that_the_cache_cannot_take_is_replayed() {
    let (limpet, caches) = Cache::tier(2, "").await;
    purge(&limpet, "/fatal").await;
    caches[0].set(Condition::Purges(503));
    assert_eq!(purge(&limpet, "/0").await, (502, json!(["b0"])));
    caches[0].set(Condition::Well);
    until("b0 has the other purge", async || caches[0].served() == lines("purge", 0..1)).await;
    assert_eq!(limpet.events(MUST_BE_EMPTIED).len(), 0);
}

#[tokio::test]
async fn a_replay_catches_up_although_purges_come_faster_than_it_sends_them() {
    let (limpet, caches) = Cache::tier(2, "").await;
    caches[0].set(Condition::Purges(503));
    for n in 0..60 {
        purge(&limpet, &format!("/tardy/{n}")).await;
    }
    caches[0].set(Condition::Well);
    let sender = async || {
        for _ in 0..3 {
            drop(Raw::send(limpet.address, "PURGE /tardy HTTP/1.1\r\nhost: a\r\n\r\n").await);
        }
        sleep(ms(30)).await;
    };
    until("b0 has caught up", async || {
        sender().await;
        limpet.total("purges_owed").await == 0.0
    })
    .await;
}

#[tokio::test]
async fn a_purge_does_not_wait_out_a_frozen_cache_that_is_drained() {
    let (limpet, caches) = Cache::tier(2, "").await;
    limpet.call("PUT /api/pools/p/backends/b0/drain", &[]).await;
    caches[0].set(Condition::Frozen);
    assert_eq!(purge(&limpet, "/0").await, (502, json!(["b0"])));
}

#[tokio::test]
async fn a_stop_names_a_cache_that_has_yet_to_answer_a_purge() {
    let caches = [Cache::start("b0")];
    let settings = format!("timeouts: {{shutdown: 100ms}}\n{}", Cache::pool("", &caches));
    let mut limpet = Limpet::start(&settings).await;
    let _open = Raw::send(limpet.address, "PURGE /slow HTTP/1.1\r\nhost: a\r\n\r\n").await;
    limpet.reaches("accepted_total", 1).await;
    limpet.signal("TERM");
    limpet.exits_cleanly().await;
    assert_eq!(limpet.event(MUST_BE_EMPTIED).await["backend"], "b0");
}

#[tokio::test]
async fn a_cache_that_is_owed_purges_serves_when_the_others_turn_out_dead_or_full() {
    let (cache, mut other) = (Cache::start("b0"), Backend::start("b1"));
    let limpet = Limpet::start(&format!(
        "pools: {{p: {{when-all-down: reject, backends: [{{name: b0, address: '{}'}}, \
         {{name: b1, address: '{}', max-in-flight: 1}}]}}}}",
        cache.address, other.address
    ))
    .await;
    let key = limpet.key_on(&["b0"]).await;
    cache.set(Condition::Purges(503));
    purge(&limpet, "/a").await;
    assert_eq!(limpet.get(&key).await.backend(), "b1");

    let held = Raw::send(limpet.address, "GET / HTTP/1.1\r\nhost: a\r\nx-do: hold\r\n\r\n").await;
    limpet.reaches("in_flight b1", 1).await;
    assert_eq!(limpet.get(&key).await.backend(), "b0");
    drop(held);
    limpet.reaches("in_flight b1", 0).await;
    other.kill().await;
    assert_eq!(limpet.get(&key).await.backend(), "b0");
}

#[tokio::test]
async fn a_fallback_pool_serves_before_a_cache_that_is_owed_purges_if_it_can() {
    let (caches, mut origin) = ([Cache::start("b0")], Backend::start("origin"));
    let pools = Cache::pool("fallback-pool: o", &caches);
    let limpet = Limpet::start(&format!("{pools}  o: {{backends: '{}'}}", origin.address)).await;
    caches[0].set(Condition::Purges(503));
    purge(&limpet, "/a").await;
    assert_eq!(limpet.get("/a").await.backend(), "origin");
    origin.kill().await;
    assert_eq!(limpet.get("/a").await.backend(), "b0");
    limpet.event("backend serves although it is owed purges, since no other can").await;
}

#[tokio::test]
async fn past_the_limit_a_cache_serves_and_is_named_until_it_is_said_to_be_empty() {
    let (limpet, caches) = Cache::tier(2, "broadcast: {replay: 3}").await;
    let key = limpet.key_on(&["b0"]).await;
    caches[0].set(Condition::Purges(503));
    for n in 0..5 {
        purge(&limpet, &format!("/{n}")).await;
        assert_eq!(limpet.get(&key).await.backend(), if n < 3 { "b1" } else { "b0" });
    }
    assert_eq!(limpet.event(MUST_BE_EMPTIED).await["backend"], "b0");
    caches[0].set(Condition::Well);
    limpet.reaches("purges_owed", 0).await;
    assert_eq!(caches[0].served().iter().filter(|line| line.starts_with("purge")).count(), 3);
    assert_eq!(limpet.total("purges_lost_total b0").await, 2.0);
    assert_eq!(limpet.series("must_be_emptied").await, [1.0, 0.0]);
    assert_eq!(limpet.events(MUST_BE_EMPTIED).len(), 1);

    let answer = limpet.call("DELETE /api/pools/p/backends/b0/purges", &[]).await;
    assert_eq!((answer.status, &answer.json()["must_be_emptied"]), (200, &json!(false)));
    assert_eq!(limpet.total("must_be_emptied").await, 0.0);
}

#[tokio::test]
async fn what_is_owed_outlasts_a_reload_unless_the_cache_is_removed_from_the_file() {
    let (limpet, caches) = Cache::tier(3, "").await;
    caches[1..].iter().for_each(|cache| cache.set(Condition::Purges(503)));
    assert_eq!(purge(&limpet, "/0").await, (502, json!(["b1", "b2"])));
    limpet.reload(&Cache::pool("policy: maglev", &caches[..2])).await;
    assert_eq!(purge(&limpet, "/1").await, (502, json!(["b1"])));
    let dropped = "backend is gone and its purges are dropped; empty it before it serves again";
    assert_eq!(limpet.event(dropped).await["backend"], "b2");
    limpet.reload(&Cache::pool("broadcast: off", &caches)).await;
    // Long enough for another try.
    sleep(ms(700)).await;
    assert_eq!(limpet.series("purges_owed").await, [0.0, 2.0, 0.0]);
    caches.iter().for_each(|cache| cache.set(Condition::Well));
    limpet.reaches("purges_owed", 0).await;
    assert_eq!((caches[1].served(), caches[2].served()), (lines("purge", 0..2), Vec::new()));
}

#[tokio::test]
async fn a_cache_that_is_out_of_dns_is_sent_nothing_until_it_returns() {
    let caches = [Cache::start("b0"), Cache::start("b1")];
    let zone = |count: usize| {
        let records = caches[..count].iter().zip(["a.test", "b.test"]).flat_map(|(cache, host)| {
            let srv = Record::Srv { priority: 0, port: cache.address.port(), target: host.into() };
            [("_c._tcp.test".to_owned(), srv), (host.to_owned(), Record::A([127, 0, 0, 1]))]
        });
        Zone::Records(records.collect())
    };
    let dns = Nameserver::start(zone(2)).await;
    let settings = format!(
        "pools: {{p: {{discovery: {{srv: _c._tcp.test., nameservers: '{}', refresh: 50ms}}}}}}",
        dns.address
    );
    let limpet = Limpet::start(&settings).await;
    let name = format!("b.test:{}", caches[1].address.port());
    let key = limpet.key_on(&[&name]).await;

    dns.set(zone(1));
    limpet.event("backend left").await;
    for n in 0..3 {
        assert_eq!(purge(&limpet, &format!("/{n}")).await, (200, json!([name])));
    }
    assert_eq!(caches[1].served().len(), 0);
    // The same name, spelled otherwise.
    assert_eq!(limpet.reload(&settings.replace(".test.", ".test")).await.status, 200);
    dns.set(zone(2));
    until_served_by(&limpet, &key, "b1").await;
    assert_eq!(caches[1].served(), [lines("purge", 0..3), vec![format!("get {key}")]].concat());
}

#[tokio::test]
async fn a_stop_finishes_purges_whose_senders_have_left_and_names_the_caches_still_owed() {
    let (mut limpet, caches) = Cache::tier(2, "").await;
    caches[0].set(Condition::SlowOrigin);
    caches[1].set(Condition::Purges(503));
    drop(Raw::send(limpet.address, "PURGE /0 HTTP/1.1\r\nhost: a\r\n\r\n").await);
    limpet.reaches("purges_owed", 1).await;
    limpet.signal("TERM");
    limpet.event("stopping").await;
    sleep(ms(500)).await;
    assert!(limpet.child.try_wait().unwrap().is_none());
    caches[0].set(Condition::Well);
    limpet.exits_cleanly().await;
    assert_eq!(limpet.event(MUST_BE_EMPTIED).await["backend"], "b1");
}

#[test]
fn bad_broadcast_settings_get_their_line_and_remedy() {
    for (setting, remedy) in [
        ("statuses: []", "from 100 to 599"),
        ("statuses: 700", "from 100 to 599"),
        ("replay: -1", "from 0 to 1000000"),
    ] {
        let file =
            format!("listen: 80\npools:\n  p:\n    backends: a:1\n    broadcast:\n      {setting}");
        let error = Scratch::new().write("f", file).error("check -c f");
        assert!(error.contains("f:6") && error.contains(remedy), "{error}");
    }
}
