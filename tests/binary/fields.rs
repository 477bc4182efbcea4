//! Targets and header fields.

use crate::harness::*;

async fn status(limpet: &Limpet, text: impl AsRef<[u8]>) -> String {
    Raw::send(limpet.address, text).await.head().await.get(9..12).unwrap_or("closed").to_owned()
}

#[tokio::test]
async fn the_host_is_kept_and_only_a_trusted_proxy_s_forwarding_fields_are() {
    let claims = [
        ("host", "Shop.test:81"),
        ("x-forwarded-for", "192.0.2.1"),
        ("x-forwarded-proto", "https"),
        ("forwarded", "for=x"),
        ("via", "1.1 cdn"),
    ];
    for pairing in PAIRINGS {
        for (top, expected) in [
            ("", ["127.0.0.1", "http", ""]),
            ("trusted-proxies: 127.0.0.1", ["192.0.2.1, 127.0.0.1", "https", "for=x"]),
        ] {
            let (_limpet, backend, mut client) = paired(pairing, top, "").await;
            client.send(request("GET /", &claims)).await;
            let seen = backend.last();
            assert_eq!(
                ["x-forwarded-for", "x-forwarded-proto", "forwarded"].map(|name| seen.field(name)),
                expected
            );
            assert_eq!(
                seen.field("via"),
                if pairing.0 == Version::H1 { "1.1 cdn, 1.1 limpet" } else { "1.1 cdn, 2 limpet" }
            );
            let host = seen.field("host")
                + seen.head.uri.authority().map_or("", |authority| authority.as_str());
            assert_eq!([host, seen.field("x-forwarded-host")], ["Shop.test:81"; 2]);
        }
    }
}

#[tokio::test]
async fn fields_that_connection_names_are_dropped_both_ways_but_not_ours() {
    let (_limpet, backend, mut client) = paired(PAIRINGS[0], "", "backend-header: x-limpet").await;
    let fields = [
        ("connection", "X-Secret, x-forwarded-for, host"),
        ("connection", "via,content-length"),
        ("x-secret", "1"),
        ("keep-alive", "timeout=5"),
        ("proxy-authorization", "Basic eDp5"),
        ("x-set", "connection: x-inner, x-limpet"),
        ("x-set", "x-inner: 1"),
        ("x-set", "keep-alive: timeout=1"),
    ];
    let answer = client.send(request("POST /", &fields).map(|_| full("abc"))).await;
    let seen = backend.last();
    assert_eq!(
        ["connection", "x-secret", "keep-alive", "proxy-authorization"]
            .map(|name| seen.field(name)),
        [""; 4]
    );
    assert_eq!(
        ["x-forwarded-for", "via", "host", "content-length"].map(|name| seen.field(name)),
        ["127.0.0.1", "1.1 limpet", "localhost", "3"]
    );
    assert_eq!(
        ["connection", "x-inner", "keep-alive", "x-limpet"].map(|name| answer.field(name)),
        ["", "", "", "b0"]
    );
}

#[tokio::test]
async fn cookies_are_joined_and_set_cookies_are_not() {
    for pairing in PAIRINGS {
        let (_limpet, backend, mut client) = paired(pairing, "", "").await;
        let fields = [
            ("cookie", "a=1"),
            ("cookie", "b=2"),
            ("x-set", "set-cookie: a=1"),
            ("x-set", "set-cookie: b=2"),
        ];
        let answer = client.send(request("GET /", &fields)).await;
        assert_eq!(backend.last().field("cookie"), "a=1; b=2");
        assert_eq!(answer.headers.get_all("set-cookie").iter().collect::<Vec<_>>(), ["a=1", "b=2"]);
    }
}

#[tokio::test]
async fn odd_targets_are_forwarded_byte_for_byte() {
    for pairing in PAIRINGS {
        let (_limpet, backend, mut client) = paired(pairing, "", "").await;
        for target in [
            "//a//b",
            "/a/../../b/.",
            "/a%2Fb%2f",
            "/%zz%",
            "/{a}|[b]^?{c}`",
            "/café?ü",
            "/?",
            "/a;b=c?d=e?f",
            "/\\\"",
        ] {
            assert_eq!(client.get(target).await.status, 200);
            assert_eq!(backend.last().head.uri.path_and_query().unwrap(), target);
        }
    }
}

#[tokio::test]
async fn a_request_cannot_choose_where_limpet_connects() {
    let ((limpet, backends), bystander) = (tier(1, "").await, Backend::start("bystander"));
    let other = bystander.address;
    assert_eq!(
        status(&limpet, format!("CONNECT {other} HTTP/1.1\r\nhost: {other}\r\n\r\n")).await,
        "405"
    );
    assert_eq!(
        status(&limpet, format!("GET http://{other}?q HTTP/1.1\r\nhost: a\r\n\r\n")).await,
        "200"
    );
    assert_eq!(
        (backends[0].last().head.uri.to_string(), backends[0].last().field("host")),
        ("/?q".into(), other.to_string())
    );
    assert_eq!(bystander.state.connections.load(std::sync::atomic::Ordering::SeqCst), 0);
}

#[tokio::test]
async fn an_ambiguous_request_is_refused_or_made_plain() {
    for back in [Version::H1, Version::H2] {
        let (limpet, backends) = tier(1, back.upstream()).await;
        let refused = [
            ("GET / HTTP/1.1\r\nhost: a\r\nhost: b", "400"),
            ("GET / HTTP/1.1", "400"),
            ("GET / HTTP/1.1\r\nhost: a b", "400"),
            ("GET / HTTP/1.1\r\nhost: a:b", "400"),
            ("GET / HTTP/1.1\r\nhost: a/b", "400"),
            ("GET http://u@a/ HTTP/1.1\r\nhost: a", "400"),
            ("GET a HTTP/1.1\r\nhost: a", "400"),
            ("GET * HTTP/1.1\r\nhost: a", "400"),
            ("GET / HTTP/1.1\r\nhost: a\r\nx: 1\r\n folded", "400"),
            ("PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\ncontent-length: 2", "400"),
            ("PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: +1", "400"),
            ("PUT / HTTP/1.1\r\nhost: a\r\ntransfer-encoding : chunked", "400"),
            ("PUT / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: gzip, chunked", "501"),
            ("PUT / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\nzz", "400"),
        ];
        for (head, expected) in refused {
            assert_eq!(status(&limpet, format!("{head}\r\n\r\n")).await, expected, "{head}");
        }
        assert_eq!(backends[0].count(), 0);
        let both = "PUT / HTTP/1.1\r\nhost: [::1]:80\r\ncontent-length: 3\r\ntransfer-encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n";
        assert_eq!(status(&limpet, both).await, "200");
        assert_eq!(
            (backends[0].last().field("content-length"), backends[0].last().body),
            (String::new(), "x".into())
        );
        assert_eq!(status(&limpet, "OPTIONS * HTTP/1.0\r\n\r\n").await, "200");
    }
    let backend = raw_backend(async |mut raw, _| {
        raw.head().await;
        raw.write("HTTP/1.1 200 OK\r\ncontent-length: 99\r\ntransfer-encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n").await;
    });
    let answer = before(backend, "").await.get("/").await;
    assert_eq!((answer.field("content-length"), &*answer.text()), ("", "x"));
}

#[tokio::test]
async fn heads_pass_up_to_64_kib_and_256_fields_and_get_431_beyond() {
    let names: Vec<_> = (0..300).map(|n| format!("x-{n}")).collect();
    for pairing in PAIRINGS {
        let (limpet, _backend, _) = paired(pairing, "", "").await;
        for (count, size, expected) in
            [(255, 1, 200), (257, 1, 431), (1, 65_000, 200), (1, 66_000, 431), (250, 240, 200)]
        {
            let value = "v".repeat(size);
            let fields: Vec<_> =
                names[..count].iter().map(|name| (name.as_str(), value.as_str())).collect();
            let answer = Client::connect(limpet.address, pairing.0)
                .await
                .send(request("GET /", &fields))
                .await;
            assert_eq!(answer.status, expected, "{count} fields of {size}");
        }
    }
}

#[tokio::test]
async fn the_case_of_field_names_is_kept_on_request() {
    let backend = raw_backend(async |mut raw, _| {
        let head = raw.head().await;
        raw.write(format!(
            "HTTP/1.1 200 Fine\r\nX-ReSPonse: 1\r\nContent-Length: {}\r\n\r\n{head}",
            head.len()
        ))
        .await;
    });
    let limpet = before(backend, "preserve-header-case: true").await;
    let text =
        Raw::send(limpet.address, "GET / HTTP/1.0\r\nX-ReQUest: 1\r\n\r\n").await.rest().await;
    let text = String::from_utf8(text).unwrap();
    assert!(text.contains("200 Fine\r\nX-ReSPonse: 1") && text.contains("X-ReQUest: 1"), "{text}");
}
