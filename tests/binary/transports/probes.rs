//! What a probe sends, what it looks for, and how it connects.

use std::sync::atomic::Ordering::SeqCst;

use crate::harness::tls::Authority;
use crate::harness::*;

const SECRET: &str = "Bearer s3cr3t";

/// The first probe's verdict on a backend that gives this answer in these pieces and then stays
/// silent: nothing if it passes, or else the reason.
async fn verdict(check: &str, pieces: &[&str]) -> Option<String> {
    let pieces: Vec<_> = pieces.iter().map(ToString::to_string).collect();
    let address = raw_backend_with(&pieces, |mut raw, _, pieces| async move {
        raw.head().await;
        for piece in pieces {
            raw.offer(piece).await;
            sleep(ms(5)).await;
        }
        raw.rest().await;
    });
    let settings = format!("health-check: {{path: /, interval: 1h, {check}}}");
    let limpet = one_worker(&[address], "", &settings).await;
    if limpet.total("backend_up").await == 1.0 {
        return None;
    }
    Some(limpet.event("backend is down").await["reason"].as_str().unwrap().to_owned())
}

#[tokio::test]
async fn a_probe_sends_its_method_and_headers_and_nothing_shows_their_values() {
    for version in [Version::H1, Version::H2] {
        let backend = Backend::start("b0");
        let headers = format!("Host: site.test, User-Agent: mine, Authorization: {SECRET}");
        let settings = |body| {
            let check =
                format!("path: '/up?x', method: post, body: {body}, headers: {{{headers}}}");
            let check = format!("health-check: {{{check}, timeout: 20s, fall: 1}}");
            pool(&format!("{}, {check}", version.upstream()), [&backend])
        };
        let limpet = Limpet::start_in(Scratch::new(), &settings("b0"), "--log-level debug").await;
        limpet.wait_for("b0", "up").await;
        let seen = backend.last();
        assert_eq!((seen.head.method.as_str(), seen.head.uri.query()), ("POST", Some("x")));
        assert_eq!(seen.field("host") + seen.head.uri.host().unwrap_or(""), "site.test");
        let fields = ["user-agent", "authorization", "content-length"].map(|name| seen.field(name));
        assert_eq!(fields, ["mine", SECRET, "0"]);

        assert_eq!(limpet.reload(&settings("b1")).await.status, 200);
        limpet.wait_for("b0", "down").await;
        for shown in [
            limpet.log(),
            limpet.api("").await.to_string(),
            limpet.call("GET /metrics", &[]).await.text(),
            limpet.scratch.stdout("check -c limpet.yaml --print"),
            limpet.scratch.stdout("check -c limpet.yaml --print --json"),
        ] {
            assert!(!shown.contains("s3cr3t"), "{shown}");
        }
    }
}

#[tokio::test]
async fn a_probe_by_head_waits_for_no_body() {
    let head = "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n";
    assert_eq!(verdict("method: HEAD, timeout: 20s", &[head]).await, None);
}

#[tokio::test]
async fn the_text_is_found_across_chunks_and_up_to_the_limit_without_waiting_for_the_end() {
    const CHECK: &str = "body: all well, timeout: 20s";
    let chunked = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n";
    let pieces = [chunked, "4\r\nal a\r\n2\r\nl", "l\r\n", "1\r\n \r\n4\r\nwell\r\n"];
    assert_eq!(verdict(CHECK, &pieces).await, None);

    let endless = "HTTP/1.1 200 OK\r\n\r\n";
    let padding = ".".repeat((1 << 20) - "all well".len());
    assert_eq!(verdict(CHECK, &[endless, &padding, "all well"]).await, None);
    let reason = verdict(CHECK, &[endless, &padding, ".all well"]).await.unwrap();
    assert!(reason.contains("in its first 1 MiB"), "{reason}");
}

#[tokio::test]
async fn an_answer_without_the_text_fails_with_the_reason() {
    for (answer, timeout, expected) in [
        ("200 OK\r\nx: well\r\ncontent-length: 4\r\n\r\nWELL", "20s", "lacks the text"),
        ("204 No Content\r\n\r\n", "20s", "lacks the text"),
        ("503 Busy\r\ncontent-length: 4\r\n\r\nwell", "20s", "status 503"),
        ("200 OK\r\ncontent-encoding: gzip\r\ncontent-length: 1\r\n\r\n.", "20s", "compressed"),
        ("200 OK\r\ncontent-length: 4\r\n\r\nwel", "200ms", "200ms"),
    ] {
        let check = format!("body: well, timeout: {timeout}");
        let reason = verdict(&check, &["HTTP/1.1 ", answer]).await.unwrap();
        assert!(reason.contains(expected), "{answer}: {reason}");
    }
}

#[tokio::test]
async fn a_pool_with_tls_and_http2_can_have_a_plain_health_port() {
    let acceptor = Authority::new().acceptor("cache.test");
    let backend = Backend::with("b0", ([127, 0, 0, 1], 0).into(), Some(acceptor));
    let health = Backend::start("health");
    let check = format!("path: /up, port: {}, upstream: {{}}, timeout: 20s", health.address.port());
    let settings =
        format!("upstream: {{protocol: http2, tls: {{verify: false}}}}, health-check: {{{check}}}");
    let limpet = Limpet::start(&pool(&settings, [&backend])).await;
    limpet.wait_for("b0", "up").await;
    assert_eq!(limpet.get("/").await.backend(), "b0");
    assert_eq!(health.last().head.version, http::Version::HTTP_11);
    assert_eq!((backend.count(), backend.last().head.version), (1, http::Version::HTTP_2));
}

#[tokio::test]
async fn a_probe_s_ca_is_read_beside_the_file_and_watched() {
    let (scratch, authority, backend) = (Scratch::new(), Authority::new(), Backend::start("b0"));
    let health =
        Backend::with("health", ([127, 0, 0, 1], 0).into(), Some(authority.acceptor("a.test")));
    let check = format!(
        "port: {}, upstream: {{tls: {{ca: ca.pem, server-name: a.test}}}}, interval: 20ms, timeout: 20s",
        health.address.port()
    );
    let settings = pool(&format!("health-check: {{{check}}}"), [&backend]);
    scratch.write("ca.pem", Authority::new().pem()).write("f", Limpet::file(&settings));
    let mut command = scratch.command("run --watch --config");
    command.arg(scratch.path("f")).current_dir("/");
    let limpet = Limpet::spawn(scratch, command).await;
    limpet.wait_for("b0", "down").await;
    limpet.scratch.write("ca.pem", authority.pem());
    limpet.wait_for("b0", "up").await;
}

#[tokio::test]
async fn a_reload_of_only_the_probe_s_upstream_takes_effect_and_moves_no_key() {
    let backends = Backend::several(3);
    let settings = |upstream: &str| {
        let check = format!("path: /up, interval: 20ms, timeout: 20s, {upstream}");
        pool(&format!("warm-up: 1h, health-check: {{{check}}}"), &backends)
    };
    let limpet = Limpet::start(&settings("")).await;
    let before = limpet.placement().await;
    assert_eq!(limpet.reload(&settings(Version::H2.upstream())).await.status, 200);
    until("probes speak HTTP/2", async || {
        backends.iter().all(|backend| backend.last().head.version == http::Version::HTTP_2)
    })
    .await;
    assert_eq!(limpet.placement().await, before);
    assert_eq!(limpet.api("/p/backends/b0").await["state"], "up");
}

#[tokio::test]
async fn turning_verify_on_by_a_reload_ends_the_use_of_kept_connections() {
    for protocol in ["http1", "http2"] {
        let acceptor = Authority::new().acceptor("cache.test");
        let backend = Backend::with("b0", ([127, 0, 0, 1], 0).into(), Some(acceptor));
        let settings = |verify| {
            let upstream = format!("upstream: {{protocol: {protocol}, tls: {{verify: {verify}}}}}");
            format!("workers: 1\n{}", pool(&upstream, [&backend]))
        };
        let scratch = Scratch::new();
        scratch.write("roots", Authority::new().pem());
        scratch.write("limpet.yaml", Limpet::file(&settings(false)));
        let mut command = scratch.command("run --config limpet.yaml");
        command.env("SSL_CERT_FILE", scratch.path("roots")).env_remove("SSL_CERT_DIR");
        let limpet = Limpet::spawn(scratch, command).await;
        assert_eq!(limpet.get("/").await.backend(), "b0");
        limpet.reload(&settings(false)).await;
        assert_eq!(limpet.get("/").await.backend(), "b0");
        assert_eq!(backend.state.connections.load(SeqCst), 1);
        until("the start and the reload have warned", async || {
            limpet.log().matches("upstream.tls.verify: certificates are not checked").count() == 2
        })
        .await;

        limpet.reload(&settings(true)).await;
        limpet.get("/").await.assert_error(502, "tls_protocol_error");
        limpet.reload(&settings(false)).await;
        assert_eq!(limpet.get("/").await.backend(), "b0");
    }
}
