//! What `Connection` and trailers can and cannot do to the fields that say who the client is.

use http::HeaderMap;
use http_body::Frame;

use crate::harness::*;

const TRUSTED: &str = "trusted-proxies: 127.0.0.1";

const HOP_BY_HOP: [&str; 5] = [
    "Keep-Alive: 1",
    "Connection: close",
    "Proxy-Connection: keep-alive",
    "Upgrade: websocket",
    "Transfer-Encoding: chunked",
];

/// A hang shows as a 504 long before the harness gives up.
const FIRST_BYTE: &str = "timeouts: {first-byte: 10s}";

fn names(trailers: Option<HeaderMap>) -> Vec<String> {
    trailers.unwrap_or_default().keys().map(ToString::to_string).collect()
}

/// Sends a chunked request and gives the head of its response. `fields` and `trailers` are lines.
async fn send_chunked(limpet: &Limpet, line: &str, fields: &str, trailers: &str) -> String {
    let head =
        format!("{line} HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n{fields}\r\n\r\n");
    Raw::send(limpet.address, format!("{head}1\r\nx\r\n0\r\n{trailers}\r\n\r\n")).await.head().await
}

#[tokio::test]
async fn a_purge_from_outside_is_forbidden_whatever_connection_names() {
    let (limpet, backend, _) = paired(PAIRINGS[0], TRUSTED, "").await;
    for named in ["keep-alive", "x-forwarded-for", "close, X-Forwarded-For"] {
        let fields = [("x-forwarded-for", "192.0.2.1"), ("connection", named)];
        limpet.send("PURGE /a", &fields).await.assert_error(403, "http_request_denied");
    }
    assert_eq!(backend.count(), 0);
}

#[tokio::test]
async fn connection_removes_other_fields_but_none_that_a_trusted_proxy_added() {
    let added = [
        ("x-forwarded-for", "192.0.2.1", "192.0.2.1, 127.0.0.1"),
        ("x-forwarded-proto", "https", "https"),
        ("x-forwarded-host", "shop.test", "shop.test"),
        ("x-forwarded-port", "443", "443"),
        ("forwarded", "for=192.0.2.1", "for=192.0.2.1"),
        ("via", "1.1 cdn", "1.1 cdn, 1.1 limpet"),
        ("x-real-ip", "192.0.2.1", "192.0.2.1"),
        ("x-other", "1", ""),
    ];
    let named = added.map(|(name, ..)| name.to_uppercase()).join(", ");
    let mut fields = added.map(|(name, sent, _)| (name, sent)).to_vec();
    fields.push(("connection", &named));
    for back in [Version::H1, Version::H2] {
        let top = format!("{TRUSTED}\naccess-log: access.log");
        let (limpet, backend, mut client) = paired((Version::H1, back), &top, "").await;
        client.send(request("GET /", &fields)).await;
        for (name, _, expected) in added {
            assert_eq!(backend.last().field(name), expected, "{name}");
        }
        assert_eq!(limpet.access_log(1).await[0]["client"], "192.0.2.1");
    }
}

#[tokio::test]
async fn naming_a_forwarding_field_in_connection_does_not_save_a_stranger_s_claim() {
    let (limpet, backends) = tier(1, "").await;
    let claims = [
        ("connection", "x-forwarded-for, x-forwarded-port, forwarded, x-real-ip"),
        ("x-forwarded-for", "192.0.2.1"),
        ("x-forwarded-port", "443"),
        ("forwarded", "for=192.0.2.1"),
        ("x-real-ip", "192.0.2.1"),
    ];
    limpet.send("GET /", &claims).await;
    assert_eq!(
        claims.map(|(name, _)| backends[0].last().field(name)),
        ["", "127.0.0.1", "", "", ""]
    );
}

#[tokio::test]
async fn request_trailers_carry_no_forwarding_fields_from_anybody() {
    let sent = ["x-forwarded-for", "x-forwarded-proto", "forwarded", "x-real-ip", "x-sum"];
    for pairing in PAIRINGS {
        for top in ["", TRUSTED] {
            let (_limpet, backend, mut client) = paired(pairing, top, "").await;
            let (sender, body) = channel();
            let trailers = sent.map(|name| (name.parse().unwrap(), 1.into()));
            sender.send(Ok(Frame::data("x".into()))).await.unwrap();
            sender.send(Ok(Frame::trailers(trailers.into_iter().collect()))).await.unwrap();
            drop(sender);
            let post = request("POST /", &[("trailer", &sent.join(", "))]).map(|_| body);
            assert_eq!(client.send(post).await.status, 200);
            assert_eq!(names(backend.last().trailers), ["x-sum"]);
        }
    }
}

#[tokio::test]
async fn a_retry_does_not_bring_dropped_trailers_back() {
    let (limpet, backends) = tier(2, "").await;
    backends[0].always("reset");
    let line = format!("PUT {}", limpet.key_on(&["b0"]).await);
    let declared = "trailer: x-forwarded-for, x-sum";
    let head =
        send_chunked(&limpet, &line, declared, "x-forwarded-for: 192.0.2.1\r\nx-sum: 1").await;
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    assert_eq!(names(backends[1].last().trailers), ["x-sum"]);
}

#[tokio::test]
async fn a_request_whose_only_trailer_is_hop_by_hop_still_ends_at_an_http2_backend() {
    let (limpet, backends) = tier(2, &format!("{}, {FIRST_BYTE}", Version::H2.upstream())).await;
    for key in limpet.keys_on("b0", 12).await {
        let line = format!("POST {key}");
        let head = send_chunked(&limpet, &line, "trailer: keep-alive", "Keep-Alive: 1").await;
        assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    }
    assert_eq!(backends[0].count(), 12);
    assert_eq!(limpet.total("backend_errors_total").await, 0.0);
}

#[tokio::test]
async fn hop_by_hop_request_trailers_are_dropped_and_the_others_kept() {
    for back in [Version::H1, Version::H2] {
        let (limpet, backends) = tier(1, &format!("{}, {FIRST_BYTE}", back.upstream())).await;
        for trailer in HOP_BY_HOP.into_iter().chain(["TE: gzip", "Proxy-Authorization: Basic eDp5"])
        {
            let declared = format!("trailer: x-sum, {}", trailer.split_once(':').unwrap().0);
            let trailers = format!("{trailer}\r\nx-sum: 1");
            let head = send_chunked(&limpet, "POST /", &declared, &trailers).await;
            assert!(head.starts_with("HTTP/1.1 200"), "{trailer}: {head}");
            assert_eq!(names(backends[0].last().trailers), ["x-sum"]);
        }
    }
}

/// RFC 9110, section 7.6.1, makes these hop-by-hop in trailers as it does in the head.
#[tokio::test]
async fn a_request_trailer_that_connection_names_is_dropped() {
    for back in [Version::H1, Version::H2] {
        let (limpet, backends) = tier(1, back.upstream()).await;
        let fields = "connection: x-hop\r\ntrailer: x-hop, x-sum";
        send_chunked(&limpet, "POST /", fields, "x-hop: 1\r\nx-sum: 1").await;
        assert_eq!(names(backends[0].last().trailers), ["x-sum"]);
    }
}

#[tokio::test]
async fn hop_by_hop_response_trailers_are_dropped_and_the_others_kept() {
    let backend = raw_backend(async |mut raw, _| {
        raw.head().await;
        let declared = HOP_BY_HOP.map(|line| line.split_once(':').unwrap().0).join(", ");
        raw.write(format!(
            "HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\
             trailer: x-sum, {declared}\r\n\r\n1\r\nx\r\n0\r\n{}\r\nx-sum: 1\r\n\r\n",
            HOP_BY_HOP.join("\r\n")
        ))
        .await;
    });
    for top in ["", "preserve-header-case: true"] {
        let limpet = before(backend, top).await;
        for front in [Version::H1, Version::H2] {
            let mut client = Client::connect(limpet.address, front).await;
            let answer = client.send(request("GET /", &[("te", "trailers")])).await;
            assert_eq!(answer.text(), "x");
            assert_eq!(names(answer.trailers), ["x-sum"], "{front:?}");
        }
    }
}

#[tokio::test]
async fn a_fallback_pool_guards_its_broadcast_methods_too() {
    let (mut dead, cache) = (Backend::start("dead"), Backend::start("cache"));
    dead.kill().await;
    let settings = pool("broadcast: off, fallback-pool: f", [&dead])
        + &format!("  f: {{backends: '{}', broadcast: {{allow: 10.0.0.0/8}}}}", cache.address);
    let limpet = Limpet::start(&settings).await;
    limpet.send("PURGE /", &[]).await.assert_error(403, "http_request_denied");
    assert_eq!(cache.count(), 0);
}

#[tokio::test]
async fn no_upgrade_is_offered_that_would_carry_requests_past_the_guards() {
    let (limpet, backends) = tier(1, "").await;
    let offer = [("connection", "upgrade"), ("upgrade", "TLS/1.2, h2c, HTTP/2.0, chat")];
    limpet.send("GET /", &offer).await;
    assert_eq!(backends[0].last().field("upgrade"), "chat");
}
