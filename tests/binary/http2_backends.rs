//! Streams and connections to HTTP/2 backends: one request's trouble never becomes another's.

use std::net::SocketAddr;

use futures_util::future::join_all;
use h2::Reason;
use http_body_util::BodyExt;

use crate::harness::frames::*;
use crate::harness::*;

const HTTP2: &str = "upstream: {protocol: http2}";
/// With this, a single mark against a backend shows as an ejection.
const TOUCHY: &str = "upstream: {protocol: http2}, ejection: {failures: 1, duration: 5m}";

async fn assert_no_mark(limpet: &Limpet) {
    assert_eq!(limpet.total("backend_errors_total").await, 0.0);
    assert_eq!(limpet.total("backend_ejected").await, 0.0);
}

async fn post(limpet: &Limpet, target: &str, body: &'static str) -> Answer {
    let post = request(&format!("POST {target}"), &[]).map(|_| full(body));
    Client::connect(limpet.address, Version::H1).await.send(post).await
}

/// How much of a response an upload gets while it is blocked.
#[derive(Clone, Copy, PartialEq)]
enum Early {
    Nothing,
    Start,
    Whole,
}

/// limpet before a backend that allows two streams and takes no byte of any upload.
/// It answers GETs.
struct ShutWindow {
    limpet: Limpet,
    early: Early,
    uploads: Notes<()>,
    resets: Notes<()>,
}

impl ShutWindow {
    async fn start(top: &str, early: Early) -> Self {
        let (uploads, resets) = (Notes::new(), Notes::new());
        let shared = (uploads.clone(), resets.clone());
        let backend = raw_backend_with(&shared, move |raw, _, (uploads, resets)| async move {
            let settings = [(MAX_CONCURRENT_STREAMS, 2), (INITIAL_WINDOW_SIZE, 0)];
            let mut peer = Peer::server(raw, &settings).await;
            while let Some(frame) = peer.next().await {
                let stream = frame.stream;
                match frame.kind {
                    HEADERS if frame.ends_stream() => peer.respond(stream, "ok").await,
                    HEADERS => {
                        uploads.add(());
                        let start =
                            [Frame::response(stream, 200, &[]), Frame::data(stream, "early")];
                        match early {
                            Early::Nothing => {}
                            Early::Start => peer.send(start).await,
                            Early::Whole => peer.respond(stream, "early").await,
                        }
                    }
                    RST_STREAM => resets.add(()),
                    _ => {}
                }
            }
        });
        let limpet = one_worker(&[backend], top, HTTP2).await;
        // After one response, limpet is sure to know the backend's settings.
        assert_eq!(limpet.get("/").await.text(), "ok");
        Self { limpet, early, uploads, resets }
    }

    /// Gives a client whose upload on stream 1 has reached the backend and waits for its window.
    async fn http2_upload(&self) -> Peer {
        let earlier = self.uploads.count();
        let mut client = Peer::client(self.limpet.address, &[]).await;
        client.send([Frame::request(1, "POST /", &[]), Frame::data(1, vec![0; 1000])]).await;
        self.uploads.reach(earlier + 1, "the upload has begun").await;
        if self.early != Early::Nothing {
            assert_eq!(client.next_of(DATA).await.unwrap().payload, "early");
        }
        client
    }

    /// Its body is small and whole, because a close cannot be seen behind input that is not read.
    async fn http1_upload(&self) -> Raw {
        let earlier = self.uploads.count();
        let post = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 4\r\n\r\nbody";
        let mut client = Raw::send(self.limpet.address, post).await;
        self.uploads.reach(earlier + 1, "the upload has begun").await;
        if self.early != Early::Nothing {
            assert!(client.read_until("early").await.ends_with("early"));
        }
        client
    }

    /// Runs more uploads than the backend allows streams. Any client that `upload` gives stays
    /// connected until its stream has been reset.
    async fn assert_streams_are_freed<T>(&self, upload: impl AsyncFn() -> T) {
        for round in 1..=3 {
            let _client = upload().await;
            self.resets.reach(round, "the backend's stream is reset").await;
        }
        assert_eq!(self.limpet.get("/").await.text(), "ok");
    }
}

#[tokio::test]
async fn a_blocked_upload_is_reset_when_its_client_cancels() {
    for early in [Early::Nothing, Early::Start] {
        let tier = ShutWindow::start("", early).await;
        tier.assert_streams_are_freed(async || {
            let mut client = tier.http2_upload().await;
            client.send([Frame::reset(1, Reason::CANCEL)]).await;
            client
        })
        .await;
        assert_no_mark(&tier.limpet).await;
    }
}

#[tokio::test]
async fn a_blocked_upload_is_reset_when_its_http2_client_leaves() {
    for early in [Early::Nothing, Early::Start] {
        let tier = ShutWindow::start("", early).await;
        tier.assert_streams_are_freed(async || drop(tier.http2_upload().await)).await;
        assert_no_mark(&tier.limpet).await;
    }
}

#[tokio::test]
async fn a_blocked_upload_is_reset_when_its_http1_client_leaves() {
    for early in [Early::Nothing, Early::Start] {
        let tier = ShutWindow::start("", early).await;
        tier.assert_streams_are_freed(async || drop(tier.http1_upload().await)).await;
        assert_no_mark(&tier.limpet).await;
    }
}

#[tokio::test]
async fn a_blocked_upload_is_reset_after_an_early_200() {
    // An upload may go on after a 200, so it may take the stall time-out to end this one.
    let start = || ShutWindow::start("timeouts: {stall: 700ms}", Early::Whole);
    let (one, two) = (start().await, start().await);
    tokio::join!(
        one.assert_streams_are_freed(async || one.http1_upload().await),
        two.assert_streams_are_freed(async || two.http2_upload().await),
    );
}

#[tokio::test]
async fn a_blocked_upload_is_reset_when_it_times_out() {
    join_all([Early::Nothing, Early::Start].map(async |early| {
        let tier = ShutWindow::start("timeouts: {stall: 700ms}", early).await;
        tier.assert_streams_are_freed(async || tier.http2_upload().await).await;
    }))
    .await;
}

#[tokio::test]
async fn a_stream_is_reset_when_its_client_leaves_before_or_during_the_response() {
    for sends_head in [false, true] {
        let seen = Notes::new();
        let backend = raw_backend_with(&seen, move |raw, _, seen| async move {
            let mut peer = Peer::server(raw, &[]).await;
            let stream = peer.next_of(HEADERS).await.unwrap().stream;
            if sends_head {
                peer.send([Frame::response(stream, 200, &[]), Frame::data(stream, "first")]).await;
            }
            seen.add(stream);
            if let Some(reset) = peer.next_of(RST_STREAM).await {
                seen.add(reset.stream);
            }
        });
        let limpet = one_worker(&[backend], "", HTTP2).await;
        let mut client = Raw::send(limpet.address, "GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
        seen.reach(1, "the request has arrived").await;
        if sends_head {
            client.read_until("first").await;
        }
        drop(client);
        seen.reach(2, "the stream is reset").await;
        assert_no_mark(&limpet).await;
    }
}

#[tokio::test]
async fn a_burst_on_a_cold_pool_keeps_to_the_backend_s_limit_on_streams() {
    // The pauses stand in for distance: its settings come late, and its responses take a while.
    let backend = raw_backend(async |raw, _| {
        raw.0.set_nodelay(true).unwrap();
        sleep(ms(50)).await;
        let handshake = h2::server::Builder::new().max_concurrent_streams(10).handshake(raw.0);
        let mut connection: h2::server::Connection<_, bytes::Bytes> = handshake.await.unwrap();
        while let Some(Ok((_, mut respond))) = connection.accept().await {
            tokio::spawn(async move {
                sleep(ms(100)).await;
                let _ = respond.send_response(http::Response::new(()), true);
            });
        }
    });
    let limpet = one_worker(&[backend], "", &format!("{HTTP2}, timeouts: {{connect: 20s}}")).await;
    let get = async |n| limpet.get(&format!("/{n}")).await.status;
    let statuses = join_all((0..100).map(get)).await;
    assert_eq!(statuses.iter().filter(|&&status| status != 200).count(), 0, "{statuses:?}");
    assert_no_mark(&limpet).await;
}

#[tokio::test]
async fn a_backend_that_sends_no_settings_is_a_failure_to_connect() {
    let mute = raw_backend(async |mut raw, _| drop(raw.rest().await));
    let settings = format!("{HTTP2}, timeouts: {{connect: 1s, first-byte: 10s}}");
    let limpet = one_worker(&[mute], "", &settings).await;
    limpet.get("/").await.assert_error(504, "connection_timeout");

    // Nothing was sent, so even a POST may move on.
    let cache = Backend::start("b1");
    let limpet = one_worker(&[mute, cache.address], "", &settings).await;
    assert_eq!(post(&limpet, &limpet.key_on(&["b0"]).await, "body").await.backend(), "b1");
    assert_eq!(cache.last().body, "body");
}

/// Reads the first request whole and declines it with this frame. It echoes all later ones.
fn declining_once(decline: fn(u32) -> Frame) -> SocketAddr {
    raw_backend(move |raw, number| async move {
        let mut peer = Peer::server(raw, &[]).await;
        if number == 0 {
            let stream = peer.next_of(HEADERS).await.unwrap().stream;
            peer.body(stream).await;
            peer.send([decline(stream)]).await;
        }
        peer.echo().await;
    })
}

#[tokio::test]
async fn a_post_that_is_declined_unprocessed_goes_again_and_leaves_no_mark() {
    let refusing = declining_once(|stream| Frame::reset(stream, Reason::REFUSED_STREAM));
    let leaving = declining_once(|_| Frame::go_away(0, Reason::NO_ERROR));
    for backend in [refusing, leaving] {
        let spare = Backend::start("b1");
        spare.always("echo");
        let limpet = one_worker(&[backend, spare.address], "", TOUCHY).await;
        assert_eq!(post(&limpet, &limpet.key_on(&["b0"]).await, "body").await.text(), "body");
        assert_no_mark(&limpet).await;
    }
}

#[tokio::test]
async fn a_backend_that_keeps_refusing_streams_is_passed_over_and_not_ejected() {
    let busy = raw_backend(async |raw, _| {
        let mut peer = Peer::server(raw, &[]).await;
        while let Some(head) = peer.next_of(HEADERS).await {
            peer.send([Frame::reset(head.stream, Reason::REFUSED_STREAM)]).await;
        }
    });
    let spare = Backend::start("b1");
    let limpet = one_worker(&[busy, spare.address], "", TOUCHY).await;
    for key in limpet.keys_on("b0", 3).await {
        assert_eq!(post(&limpet, &key, "body").await.backend(), "b1");
        assert_eq!(spare.last().body, "body");
    }
    assert_eq!(limpet.total("backend_ejected").await, 0.0);
}

#[tokio::test]
async fn a_request_that_makes_a_backend_end_its_connection_is_not_repeated() {
    // A backend may or may not count the offending stream among those that it has processed.
    for counts_the_stream in [true, false] {
        let fatal = Notes::new();
        let backend = || {
            raw_backend_with(&fatal, move |raw, _, fatal| async move {
                let (mut peer, mut last) = (Peer::server(raw, &[]).await, 0);
                while let Some(head) = peer.next_of(HEADERS).await {
                    if head.payload.len() > 8 << 10 {
                        fatal.add(());
                        let last = if counts_the_stream { head.stream } else { last };
                        peer.send([Frame::go_away(last, Reason::ENHANCE_YOUR_CALM)]).await;
                        return peer.close().await;
                    }
                    peer.respond(head.stream, "ok").await;
                    last = head.stream;
                }
            })
        };
        let limpet = one_worker(&[backend(), backend(), backend()], "", HTTP2).await;
        for name in ["b0", "b1", "b2"] {
            assert_eq!(limpet.get(&limpet.key_on(&[name]).await).await.text(), "ok");
        }
        let answer = limpet.send("GET /", &[("cookie", &"c".repeat(20_000))]).await;
        assert_eq!((answer.status, fatal.count()), (502, 1));
        assert_eq!(limpet.get("/").await.text(), "ok");
    }
}

#[tokio::test]
async fn connections_that_are_going_away_finish_their_downloads_and_get_no_new_request() {
    let cues = Notes::new();
    let backend = raw_backend_with(&cues, async |raw, number, cues| {
        // A limit of one stream puts the two downloads on two connections.
        let mut peer = Peer::server(raw, &[(MAX_CONCURRENT_STREAMS, 1)]).await;
        if number >= 2 {
            return peer.echo().await;
        }
        let stream = peer.next_of(HEADERS).await.unwrap().stream;
        peer.send([Frame::response(stream, 200, &[]), Frame::data(stream, "first")]).await;
        cues.reach(1, "both downloads are open").await;
        let more_room = Frame::settings(&[(MAX_CONCURRENT_STREAMS, 100)]);
        let go_away = Frame::go_away(stream, Reason::NO_ERROR);
        peer.send([more_room, go_away, Frame::data(stream, "leaving")]).await;
        cues.reach(2, "the next request is answered").await;
        peer.send([Frame::data(stream, "last").ending()]).await;
        peer.close().await;
    });
    let limpet = one_worker(&[backend], "", TOUCHY).await;
    let mut downloads = Vec::new();
    for _ in 0..2 {
        let mut client = Raw::send(limpet.address, "GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
        client.read_until("first").await;
        downloads.push(client);
    }
    cues.add(());
    for client in &mut downloads {
        // This data follows the GOAWAY, so limpet has read that too.
        client.read_until("leaving").await;
    }
    assert_eq!(limpet.get("/").await.status, 200);
    cues.add(());
    for client in &mut downloads {
        assert!(client.read_until("0\r\n\r\n").await.ends_with("last\r\n0\r\n\r\n"));
    }
    assert_no_mark(&limpet).await;
}

/// As many 20-byte frames as the stream's window has room for, up to 256 KiB.
fn small_frames(peer: &Peer, stream: u32) -> Vec<Frame> {
    vec![Frame::data(stream, &[b'x'; 20][..]); peer.window(stream).min(256 << 10) / 20]
}

#[tokio::test]
async fn paused_readers_of_small_frames_do_not_end_the_download_beside_them() {
    let (filled, cue) = (Notes::new(), Notes::new());
    let shared = (filled.clone(), cue.clone());
    let backend = raw_backend_with(&shared, async |raw, number, (filled, cue)| {
        let mut peer = Peer::server(raw, &[]).await;
        let mut bystander = None;
        if number == 0 {
            let stream = peer.next_of(HEADERS).await.unwrap().stream;
            peer.send([Frame::response(stream, 200, &[])]).await;
            bystander = Some(stream);
        }
        loop {
            let head = tokio::select! {
                head = peer.next_of(HEADERS) => head,
                () = cue.reach(1, "every window is full") => break,
            };
            let Some(Frame { stream, .. }) = head else { return };
            peer.send([Frame::response(stream, 200, &[])]).await;
            peer.send(small_frames(&peer, stream)).await;
            filled.add(peer.round_trip().await.is_some());
        }
        peer.send(bystander.map(|stream| Frame::data(stream, "whole").ending())).await;
        while peer.next().await.is_some() {}
    });
    let limpet = one_worker(&[backend], "", HTTP2).await;
    let mut bystander = Client::connect(limpet.address, Version::H2).await;
    let download = bystander.open(request("GET /", &[])).await.unwrap();
    let mut paused = Peer::client(limpet.address, &[(INITIAL_WINDOW_SIZE, 0)]).await;
    for (count, stream) in (1..=10).zip((1..).step_by(2)) {
        paused.send([Frame::request(stream, "GET /events", &[]).ending()]).await;
        filled.reach(count, "the stream's window is full").await;
        assert!(filled.all()[count - 1], "reader {count} ended the backend's connection");
    }
    cue.add(());
    assert_eq!(soon(download.collect()).await.unwrap().to_bytes(), "whole");
    assert_no_mark(&limpet).await;
}

#[tokio::test]
async fn blocked_uploads_of_small_frames_do_not_end_their_client_s_connection() {
    let tier = ShutWindow::start("", Early::Nothing).await;
    let mut client = Peer::client(tier.limpet.address, &[]).await;
    client.round_trip().await.unwrap();
    for stream in [1, 3, 5, 7, 9] {
        client.send([Frame::request(stream, "POST /", &[])]).await;
        client.send(small_frames(&client, stream)).await;
        assert!(client.round_trip().await.is_some(), "stream {stream} ended the connection");
    }
    client.send([Frame::request(11, "GET /", &[]).ending()]).await;
    assert_eq!(client.body(11).await.as_deref(), Some("ok"));
}

/// The backend ends each stream with an empty frame, a moment after all that the client waits for.
async fn assert_late_end_is_not_reset(
    line: &str,
    status: u16,
    length: &'static str,
    body: &'static str,
) {
    let seen = Notes::new();
    let backend = raw_backend_with(&seen, move |raw, _, seen| async move {
        let mut peer = Peer::server(raw, &[]).await;
        while let Some(Frame { stream, .. }) = peer.next_of(HEADERS).await {
            peer.send([Frame::response(stream, status, &[("content-length", length)])]).await;
            peer.send((!body.is_empty()).then(|| Frame::data(stream, body))).await;
            sleep(ms(20)).await;
            peer.send([Frame::data(stream, "").ending()]).await;
            let frames = peer.round_trip().await.unwrap();
            seen.add(frames.iter().any(|frame| frame.kind == RST_STREAM));
        }
    });
    let limpet = one_worker(&[backend], "", HTTP2).await;
    let mut client = Client::connect(limpet.address, Version::H1).await;
    for count in 1..=4 {
        let answer = client.send(request(line, &[])).await;
        assert_eq!((answer.status, &*answer.text()), (status, body));
        seen.reach(count, "the stream has ended").await;
    }
    assert_eq!(seen.all(), [false; 4], "whether each {status} to {line} was reset");
}

#[tokio::test]
async fn a_whole_response_is_not_reset_because_its_end_comes_on_a_frame_of_its_own() {
    assert_late_end_is_not_reset("GET /", 200, "2", "ok").await;
}

#[tokio::test]
async fn a_response_without_a_body_is_not_reset_because_its_end_comes_on_a_frame_of_its_own() {
    assert_late_end_is_not_reset("GET /", 200, "0", "").await;
    assert_late_end_is_not_reset("GET /", 304, "0", "").await;
    assert_late_end_is_not_reset("HEAD /", 200, "2", "").await;
}

/// gRPC servers end a connection that pings. This is too short to see pings on a slow timer.
#[tokio::test]
async fn neither_a_new_connection_nor_a_download_draws_a_ping() {
    let kinds = Notes::new();
    let backend = raw_backend_with(&kinds, async |raw, _, kinds| {
        let mut peer = Peer::server(raw, &[]).await;
        while let Some(frame) = peer.next().await {
            kinds.add(frame.kind);
            if frame.kind == HEADERS {
                peer.respond(frame.stream, &"x".repeat(10_000)).await;
            }
        }
    });
    let limpet = one_worker(&[backend], "", HTTP2).await;
    for _ in 0..3 {
        assert_eq!(limpet.get("/").await.body.len(), 10_000);
    }
    assert!(!kinds.all().contains(&PING));
}
