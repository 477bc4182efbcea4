//! TLS on both sides, the PROXY protocol, and IPv6.

mod certificates;
mod probes;

use crate::harness::tls::Authority;
use crate::harness::*;

#[tokio::test]
async fn the_certificate_follows_the_server_name_and_a_reload() {
    let (scratch, authority, backend) = (Scratch::new(), Authority::new(), Backend::start("b0"));
    authority.write(&scratch, "a", "a.test");
    authority.write(&scratch, "b", "*.b.test");
    let listen = "listen: {address: '127.0.0.1:0', tls: [{cert: a.pem, key: a.key}, {cert: b.pem, key: b.key}]}\n";
    let settings = listen.to_owned() + &pool("", [&backend]);
    let limpet = Limpet::start_in(scratch, &settings, "").await;
    for (name, version) in [("a.test", Version::H1), ("www.b.test", Version::H2)] {
        let mut client = authority.connect(limpet.address, name, version).await.unwrap();
        assert_eq!(
            client.send(request("GET /", &[("x-do", "bytes 3000000")])).await.body.len(),
            3_000_000
        );
        sleep(ms(300)).await;
        assert_eq!(
            (client.get("/").await.status, backend.last().field("x-forwarded-proto")),
            (200, "https".into())
        );
    }
    let renewed = Authority::new();
    renewed.write(&limpet.scratch, "a", "a.test");
    assert!(renewed.connect(limpet.address, "a.test", Version::H1).await.is_err());
    assert_eq!(limpet.reload(&settings).await.status, 200);
    assert!(renewed.connect(limpet.address, "a.test", Version::H1).await.is_ok());
    let mismatched = limpet.reload(&settings.replace("b.key", "a.key")).await.text();
    assert!(
        mismatched.contains("a.key is not the key of the first certificate in"),
        "{mismatched}"
    );
}

#[tokio::test]
async fn a_backend_s_certificate_is_verified_for_requests_and_probes() {
    let authority = Authority::new();
    let backend =
        Backend::with("b0", ([127, 0, 0, 1], 0).into(), Some(authority.acceptor("cache.test")));
    for (protocol, version) in [("http1", http::Version::HTTP_11), ("http2", http::Version::HTTP_2)]
    {
        for (ca, name, trusted) in [
            (authority.pem(), "cache.test", true),
            (authority.pem(), "other.test", false),
            (Authority::new().pem(), "cache.test", false),
        ] {
            let scratch = Scratch::new();
            scratch.write("ca.pem", ca);
            let settings = format!(
                "health-check: {{path: /healthz, timeout: 20s}}, upstream: {{protocol: {protocol}, tls: {{ca: ca.pem, server-name: {name}}}}}"
            );
            let limpet = Limpet::start_in(scratch, &pool(&settings, [&backend]), "").await;
            assert_eq!(limpet.total("backend_up").await, f64::from(trusted));
            let answer = limpet.send("GET /", &[("x-do", "bytes 1000000")]).await;
            if trusted {
                assert_eq!((answer.body.len(), backend.last().head.version), (1_000_000, version));
            } else {
                answer.assert_error(502, "tls_protocol_error");
            }
        }
    }
}

#[tokio::test]
async fn a_proxy_header_gives_the_client_only_when_its_sender_is_trusted() {
    let binary = [
        &b"\r\n\r\n\0\r\nQUIT\n"[..],
        &[0x21, 0x11, 0, 12, 192, 0, 2, 2, 10, 0, 0, 1, 0, 1, 0, 80],
    ]
    .concat();
    let headers = [
        (&b"PROXY TCP6 2001:db8::1 ::1 1 80\r\n"[..], "2001:db8::1"),
        (&binary, "192.0.2.2"),
        (b"PROXY UNKNOWN\r\n", "127.0.0.1"),
    ];
    let get = b"GET / HTTP/1.0\r\n\r\n";
    for trusted in ["127.0.0.1", "10.0.0.0/8"] {
        let top = format!(
            "listen: {{address: '127.0.0.1:0', proxy-protocol: true}}\ntrusted-proxies: {trusted}"
        );
        let (limpet, backend, _) = paired(PAIRINGS[0], &top, "").await;
        for (header, client) in headers {
            assert!(
                Raw::send(limpet.address, [header, get].concat())
                    .await
                    .rest()
                    .await
                    .ends_with(b"b0")
            );
            assert_eq!(
                backend.last().field("x-forwarded-for"),
                if trusted == "127.0.0.1" { client } else { "127.0.0.1" }
            );
        }
        assert_eq!(
            Client::over(Raw::send(limpet.address, &binary).await.0, Version::H2)
                .await
                .get("/")
                .await
                .status,
            200
        );
        assert!(Raw::send(limpet.address, get).await.rest().await.is_empty());
    }
}

#[tokio::test]
async fn flags_alone_run_a_proxy_before_a_host_name() {
    let (scratch, backend) = (Scratch::new(), Backend::start("b0"));
    let command = scratch.command(&format!(
        "run --listen localhost:0 --admin 127.0.0.1:0 --backend http://localhost:{}/",
        backend.address.port()
    ));
    let limpet = Limpet::spawn(scratch, command).await;
    assert_eq!(limpet.get("/").await.backend(), "b0");
    assert!(limpet.call("POST /api/reload", &[]).await.text().contains("without --config"));
}
