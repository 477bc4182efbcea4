//! NTLM and Negotiate sign in a connection, not a request, so that connection must not be shared.

use std::sync::atomic::Ordering::SeqCst;

use crate::harness::*;

const CASE_MODES: [&str; 2] = ["", "preserve-header-case: true"];

/// A server that takes a connection for whoever last signed in on it, and answers with that name.
/// The token `hello` gets a challenge. The notes are the users whose connections have ended.
async fn before_a_server(top: &str) -> (Limpet, Notes<String>) {
    let ended = Notes::new();
    let server = raw_backend_with(&ended, async |mut raw, number, ended| {
        let mut user = "nobody".to_owned();
        while let Some(head) = raw.next_head().await {
            let token = head.lines().find_map(|line| {
                let credentials = line.strip_prefix("authorization: ")?;
                credentials.strip_prefix("ntlm ").or(credentials.strip_prefix("negotiate "))
            });
            let status = if token == Some("hello") { "401 Unauthorized" } else { "200 OK" };
            user = token.map_or(user, str::to_owned);
            let fields = format!("x-connection: {number}\r\ncontent-length: {}", user.len());
            raw.offer(format!("HTTP/1.1 {status}\r\n{fields}\r\n\r\n{user}")).await;
        }
        ended.add(user);
    });
    (one_worker(&[server], top, "").await, ended)
}

async fn authorize(client: &mut Client, credentials: &str) -> Answer {
    client.send(request("GET /", &[("authorization", credentials)])).await
}

async fn signed_in(limpet: &Limpet, front: Version, credentials: &str) -> Client {
    let mut client = Client::connect(limpet.address, front).await;
    assert_eq!(authorize(&mut client, credentials).await.status, 200);
    client
}

#[tokio::test]
async fn nobody_else_is_served_as_a_user_who_signed_in() {
    for top in CASE_MODES {
        let (limpet, _) = before_a_server(top).await;
        for front in [Version::H1, Version::H2] {
            for scheme in ["NTLM", "ntlm", "Negotiate", "nEGOTIATE"] {
                let _alice = signed_in(&limpet, front, &format!("{scheme} alice")).await;
                assert_eq!(limpet.get("/").await.text(), "nobody", "{scheme} {front:?} {top}");
            }
        }
    }
}

#[tokio::test]
async fn a_sign_in_on_a_second_authorization_line_is_kept_apart_too() {
    let (limpet, _) = before_a_server("").await;
    let lines = [("authorization", "Basic eDp5"), ("authorization", "NTLM alice")];
    limpet.send("GET /", &lines).await;
    assert_eq!(limpet.get("/").await.text(), "nobody");
}

#[tokio::test]
async fn each_user_stays_signed_in_without_the_field_and_over_a_pause() {
    for top in CASE_MODES {
        let (limpet, _) = before_a_server(top).await;
        let mut alice = signed_in(&limpet, Version::H1, "NTLM alice").await;
        let mut bob = signed_in(&limpet, Version::H1, "Negotiate bob").await;
        // The second pause is long enough for limpet to park the clients' connections.
        for pause in [0, 400] {
            sleep(ms(pause)).await;
            assert_eq!(alice.get("/a").await.text(), "alice");
            assert_eq!(limpet.get("/a").await.text(), "nobody");
            assert_eq!(bob.get("/b").await.text(), "bob");
        }
    }
}

#[tokio::test]
async fn a_challenge_and_its_answer_share_a_connection_that_nobody_uses_between_them() {
    for top in CASE_MODES {
        let (limpet, _) = before_a_server(top).await;
        let mut alice = Client::connect(limpet.address, Version::H1).await;
        alice.get("/").await;
        let challenge = authorize(&mut alice, "NTLM hello").await;
        assert_eq!(challenge.status, 401);
        let connection = challenge.field("x-connection");
        assert_ne!(limpet.get("/").await.field("x-connection"), connection);
        assert_eq!(authorize(&mut alice, "NTLM alice").await.field("x-connection"), connection);
    }
}

#[tokio::test]
async fn a_signed_in_connection_ends_with_the_client_s() {
    for top in CASE_MODES {
        for front in [Version::H1, Version::H2] {
            let (limpet, ended) = before_a_server(top).await;
            drop(signed_in(&limpet, front, "NTLM alice").await);
            limpet.reaches("limpet_client_connections\t", 0).await;
            assert_eq!(limpet.get("/").await.text(), "nobody");
            ended.reach(1, "the backend's connection is closed").await;
            assert_eq!(ended.all(), ["alice"]);
        }
    }
}

#[tokio::test]
async fn a_sign_in_to_an_http2_pool_is_not_on_a_shared_connection() {
    let (limpet, backend, mut alice) = paired(PAIRINGS[1], "workers: 1", "").await;
    assert_eq!(authorize(&mut alice, "Negotiate alice").await.status, 200);
    assert_eq!(limpet.get("/").await.status, 200);
    assert_eq!(backend.state.connections.load(SeqCst), 2);
}

#[tokio::test]
async fn other_schemes_leave_the_connection_shared() {
    let (limpet, _) = before_a_server("").await;
    for credentials in ["Basic eDp5", "Bearer NTLM", "Digest username=negotiate"] {
        let answer = limpet.send("GET /", &[("authorization", credentials)]).await;
        assert_eq!(answer.field("x-connection"), "0", "{credentials}");
    }
}

#[tokio::test]
async fn clients_that_share_a_trusted_proxy_s_connection_do_not_share_a_sign_in() {
    let (limpet, _) = before_a_server("trusted-proxies: 127.0.0.1").await;
    let mut proxy = Client::connect(limpet.address, Version::H1).await;
    let [alice, bob] = ["192.0.2.1", "192.0.2.2"].map(|client| ("x-forwarded-for", client));
    proxy.send(request("GET /", &[alice, ("authorization", "NTLM alice")])).await;
    assert_eq!(proxy.send(request("GET /", &[bob])).await.text(), "nobody");
    assert_eq!(proxy.send(request("GET /", &[alice])).await.text(), "alice");
}
