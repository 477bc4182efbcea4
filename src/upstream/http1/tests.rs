//! How long an HTTP/1.1 connection waits and is kept, on a clock that the test moves.

use std::future::poll_fn;
use std::io::Write;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use serde_json::json;
use tokio::time::{self, Instant};

use crate::clock::Time;
use crate::upstream::tests::{get, target};
use crate::upstream::{Connections, FailureKind, Fault, Target};

/// A backend that gives this answer to every request, and its count of connections.
fn backend(answer: String) -> (Arc<Target>, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = target(listener.local_addr().unwrap(), json!({"timeouts": {"idle": "30s"}}));
    let connections = Arc::new(AtomicUsize::new(0));
    let count = connections.clone();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten().take(2) {
            count.fetch_add(1, SeqCst);
            let lines =
                std::io::BufRead::lines(std::io::BufReader::new(stream.try_clone().unwrap()));
            for _ in lines.map_while(Result::ok).filter(String::is_empty) {
                stream.write_all(answer.as_bytes()).unwrap();
            }
        }
    });
    (target, connections)
}

#[tokio::test]
async fn a_connection_is_kept_for_idle_or_a_little_less_than_the_backend_says() {
    for (field, seconds, is_reused) in [
        ("x: y", 20.0, true),
        ("x: y", 30.0, false),
        ("keep-alive: max=9, timeout=20", 10.0, true),
        ("keep-alive: max=9, timeout=20", 19.0, false),
        ("keep-alive: timeout=1", 0.5, false),
        ("keep-alive: timeout=0", 0.0, false),
    ] {
        let (target, count) = backend(format!("HTTP/1.1 204 No Content\r\n{field}\r\n\r\n"));
        let connections = Connections::default();
        get(&connections, &target).await.unwrap();
        connections.sweep(Time::now());
        // The clock runs while sockets are in use, since a paused one would skip to their time-outs.
        time::pause();
        time::advance(Duration::from_secs_f64(seconds)).await;
        time::resume();
        connections.sweep(Time::now());
        get(&connections, &target).await.unwrap();
        assert_eq!(count.load(SeqCst) == 1, is_reused, "{field} after {seconds} s");
    }
}

#[tokio::test]
async fn a_body_that_stops_is_cut_a_stall_after_it_is_asked_for() {
    let (target, _) = backend("HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\n".into());
    let mut body = get(&Connections::default(), &target).await.unwrap().into_body();
    time::pause();
    // While the client is not reading, the backend is not being waited for.
    time::advance(Duration::from_secs(1000)).await;
    let start = Instant::now();
    let Some(Err(Fault::Backend(failure))) = poll_fn(|cx| body.poll_frame(cx)).await else {
        panic!("the body did not fail");
    };
    assert_eq!((failure.kind, start.elapsed().as_secs()), (FailureKind::Stalled, 60));
}
