//! A cache that is frozen or cuts its bodies is taken out on default settings, and a healthy one never is.

use futures_util::future::join_all;

use crate::harness::*;

const EJECTED: &str = "backend is ejected";

/// Longer than it takes to suspect a backend, ask it and eject it.
const VERDICT: std::time::Duration = ms(4500);

/// Sends a request, and leaves without its response.
async fn give_up_on(limpet: &Limpet, path: &str) {
    let _open = Raw::send(limpet.address, format!("GET {path} HTTP/1.1\r\nhost: a\r\n\r\n")).await;
    sleep(ms(50)).await;
}

async fn reason(limpet: &Limpet, backend: &str) -> String {
    limpet.api(&format!("/p/backends/{backend}")).await["reason"].as_str().unwrap().to_owned()
}

/// Gets these paths in turn, whatever becomes of each.
async fn fetch(limpet: &Limpet, paths: impl IntoIterator<Item = String>) {
    for path in paths {
        let mut client = Client::connect(limpet.address, Version::H1).await;
        let _ = client.try_send(request(&format!("GET {path}"), &[])).await;
    }
}

#[tokio::test]
async fn a_frozen_cache_is_ejected_although_every_client_leaves_early() {
    join_all(["", "health-check: {interval: 100ms}"].map(async |settings| {
        let (limpet, caches) = Cache::tier(3, settings).await;
        let key = limpet.key_on(&["b0", "b1"]).await;
        caches[0].set(Condition::Frozen);
        until("b0 is ejected", async || {
            give_up_on(&limpet, &key).await;
            !limpet.events(EJECTED).is_empty()
        })
        .await;
        assert!(reason(&limpet, "b0").await.starts_with("it answers nobody"));
        assert_eq!(limpet.get(&key).await.backend(), "b1");
    }))
    .await;
}

#[tokio::test]
async fn requests_that_wait_on_a_frozen_cache_move_on_if_they_can_be_repeated() {
    let (limpet, caches) = Cache::tier(3, "hash-balance-factor: 0").await;
    let key = limpet.key_on(&["b0", "b1"]).await;
    caches[0].set(Condition::Frozen);
    let mut post =
        Raw::send(limpet.address, format!("POST {key} HTTP/1.1\r\nhost: a\r\n\r\n")).await;
    // These are more than the budget for retries holds.
    for answer in join_all((0..150).map(|_| limpet.get(&key))).await {
        assert_eq!(answer.backend(), "b1");
    }
    caches[0].set(Condition::Well);
    assert!(post.head().await.contains("x-backend: b0"));
    assert!(!caches[1].served().iter().any(|line| line.starts_with("post")));
}

#[tokio::test]
async fn a_request_moves_on_when_probes_mark_its_backend_down() {
    const CHECK: &str =
        "ejection: off, health-check: {path: /healthz, interval: 30ms, timeout: 20s}";
    for (front, back) in PAIRINGS {
        let (limpet, backends) = tier(2, &format!("{CHECK}, {}", back.upstream())).await;
        let key = limpet.key_on(&["b0"]).await;
        backends[0].always("hold");
        let mut client = Client::connect(limpet.address, front).await;
        let put = client.send(request(&format!("PUT {key}"), &[]).map(|_| full("small")));
        let (answer, ()) = tokio::join!(put, async {
            until("b0 has the request", async || backends[0].count() == 1).await;
            backends[0].set_health(503);
        });
        assert_eq!((answer.backend(), backends[1].last().body), ("b1".into(), "small".into()));
    }
}

#[tokio::test]
async fn a_request_moves_on_to_the_fallback_pool_and_stays_if_it_has_nowhere_to_go() {
    const CHECK: &str = "health-check: {path: /healthz, interval: 30ms, timeout: 20s}";
    for (settings, expected) in [("fallback-pool: o", "origin"), ("when-all-down: reject", "b0")] {
        let (backend, origin) = (Backend::start("b0"), Backend::start("origin"));
        let pools = pool(&format!("{CHECK}, {settings}"), [&backend]);
        let other = format!("  o: {{backends: '{}'}}\nroutes: {{pool: p}}", origin.address);
        let limpet = Limpet::start(&(pools + &other)).await;
        backend.always("hold");
        let (answer, ()) = tokio::join!(limpet.get("/"), async {
            until("b0 has the request", async || backend.count() == 1).await;
            backend.set_health(503);
            limpet.wait_for("b0", "down").await;
            if expected == "b0" {
                sleep(ms(600)).await;
                backend.release();
            }
        });
        assert_eq!(answer.backend(), expected);
    }
}

#[tokio::test]
async fn one_slow_url_a_slow_origin_and_clients_who_leave_eject_nobody() {
    let cases = [(Condition::Well, "/slow"), (Condition::SlowOrigin, "/a")];
    join_all(cases.map(async |(condition, path)| {
        let (limpet, caches) = Cache::tier(2, "").await;
        caches.iter().for_each(|cache| cache.set(condition));
        let mut waiting = Vec::new();
        for n in 0..20 {
            let head = format!("GET {path}?{n} HTTP/1.1\r\nhost: a\r\n\r\n");
            waiting.push(Raw::send(limpet.address, head).await);
            give_up_on(&limpet, &format!("{path}/{n}")).await;
        }
        sleep(VERDICT).await;
        assert_eq!(limpet.events(EJECTED).len(), 0);
        // Each was suspected, and asked only now and then.
        assert!(caches.iter().all(|cache| (1..=4).contains(&cache.questions())));
    }))
    .await;
}

#[tokio::test]
async fn silence_ejects_no_more_than_max_percent_and_nobody_if_all_are_silent() {
    join_all([(3, 2), (4, 0)].map(async |(frozen, ejected)| {
        let (limpet, caches) = Cache::tier(4, "ejection: {duration: 5m}").await;
        caches[..frozen].iter().for_each(|cache| cache.set(Condition::Frozen));
        let mut waiting = Vec::new();
        for n in 0..40 {
            let head = format!("POST /{n} HTTP/1.1\r\nhost: a\r\n\r\n");
            waiting.push(Raw::send(limpet.address, head).await);
        }
        sleep(VERDICT + ms(2000)).await;
        limpet.reaches("backend_ejected", ejected).await;
    }))
    .await;
}

#[tokio::test]
async fn a_frozen_cache_stays_out_until_it_thaws() {
    let (limpet, caches) = Cache::tier(2, "ejection: {duration: 2s}").await;
    let key = limpet.key_on(&["b0"]).await;
    caches[0].set(Condition::Frozen);
    assert_eq!(limpet.get(&key).await.backend(), "b1");
    sleep(ms(2500)).await;
    assert_eq!(limpet.api("/p/backends/b0").await["state"], "ejected");
    caches[0].set(Condition::Well);
    limpet.wait_for("b0", "up").await;
    assert_eq!(limpet.events(EJECTED).len(), 1);
}

#[tokio::test]
async fn a_cache_that_cuts_every_body_is_ejected() {
    let (limpet, caches) = Cache::tier(3, "").await;
    caches[0].set(Condition::Cutting);
    until("b0 is ejected", async || {
        fetch(&limpet, (0..30).map(|n| format!("/{n}"))).await;
        !limpet.events(EJECTED).is_empty()
    })
    .await;
    assert!(reason(&limpet, "b0").await.starts_with("it broke off its bodies on 5 paths"));
    assert_eq!(limpet.total("backend_up").await, 2.0);
}

#[tokio::test]
async fn bodies_that_the_origin_cuts_or_that_clients_leave_eject_nobody() {
    type Traffic = fn(usize, &[String]) -> String;
    let cases: [(&str, Traffic); 3] = [
        (
            "one path",
            |n, elsewhere| {
                if n % 2 == 0 { format!("/cut?{n}") } else { elsewhere[n % 5].clone() }
            },
        ),
        ("every path", |n, _| format!("/cut/{n}")),
        ("most paths", |n, _| format!("/{}/{n}", if n % 8 == 7 { "whole" } else { "cut" })),
    ];
    join_all(cases.map(async |(what, path)| {
        let (limpet, _caches) = Cache::tier(3, "").await;
        let home = limpet.api("/p/lookup?key=/cut").await["home"].clone();
        let elsewhere = limpet.keys_on(if home == "b0" { "b1" } else { "b0" }, 5).await;
        fetch(&limpet, (0..100).map(|n| path(n, &elsewhere))).await;
        sleep(ms(1000)).await;
        assert!(limpet.total("errors_total truncated").await >= 50.0);
        assert_eq!(limpet.events(EJECTED).len(), 0, "{what}");
    }))
    .await;

    let (limpet, _backends) = tier(2, "").await;
    let whole = limpet.key_on(&["b1"]).await;
    for key in limpet.keys_on("b0", 12).await {
        let head = format!("GET {key} HTTP/1.1\r\nhost: a\r\nx-do: drip\r\n\r\n");
        Raw::send(limpet.address, head).await.read_until("first").await;
        limpet.get(&whole).await;
    }
    sleep(ms(1000)).await;
    assert_eq!(limpet.events(EJECTED).len(), 0);
}

#[tokio::test]
async fn a_backend_that_gives_up_on_clients_who_pause_is_not_ejected() {
    // As nginx's send_timeout does, it ends a response of which nothing has been taken for a second.
    let impatient = raw_backend(async |mut raw, _| {
        raw.head().await;
        raw.offer("HTTP/1.1 200 OK\r\ncontent-length: 1000000000\r\n\r\n").await;
        while tokio::time::timeout(ms(1000), raw.offer([b'x'; 1 << 16])).await.is_ok() {}
    });
    let other = Backend::start("b1");
    let limpet = one_worker(&[impatient, other.address], "", "ejection: {failures: 3}").await;
    let (keys, elsewhere) = (limpet.keys_on("b0", 4).await, limpet.key_on(&["b1"]).await);
    for keys in keys.chunks(3) {
        join_all(keys.iter().map(async |key| {
            let head = format!("GET {key} HTTP/1.1\r\nhost: a\r\n\r\n");
            let mut client = Raw::send(limpet.address, head).await;
            sleep(ms(2000)).await;
            client.rest().await;
        }))
        .await;
        limpet.get(&elsewhere).await;
    }
    sleep(ms(1000)).await;
    assert_eq!(limpet.total("errors_total truncated").await, 4.0);
    assert_eq!(limpet.events(EJECTED).len(), 0);
}

#[tokio::test]
async fn cut_streams_count_as_cut_bodies_do() {
    let (limpet, backends) = tier(2, Version::H2.upstream()).await;
    backends[0].always("die");
    until("b0 is ejected", async || {
        fetch(&limpet, (0..30).map(|n| format!("/{n}"))).await;
        !limpet.events(EJECTED).is_empty()
    })
    .await;
    assert_eq!(limpet.events(EJECTED)[0]["backend"], "b0");
}
