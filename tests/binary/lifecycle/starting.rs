//! A start that has to wait.

use std::process::{Child, Command};

use tokio::net::UdpSocket;

use crate::harness::*;

/// A limpet that has not logged its ports, and may never do so.
struct Starting {
    child: Child,
    _scratch: Scratch,
}

impl Starting {
    fn run(scratch: Scratch) -> Self {
        Self { child: scratch.command("run -c f").spawn().unwrap(), _scratch: scratch }
    }

    async fn stops_on(mut self, signal: &str) {
        let kill = format!("kill -{signal} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        until("it exits", async || self.child.try_wait().unwrap().is_some()).await;
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Starting {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A name server that never answers, and a file whose only pool depends on it.
async fn with_silent_dns(top: &str) -> (UdpSocket, Scratch) {
    let nameserver = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = nameserver.local_addr().unwrap();
    let pool = format!("{{discovery: {{dns: 'cache.test.:80', nameservers: '{address}'}}}}");
    let scratch = Scratch::new();
    scratch.write("f", Limpet::file(&format!("{top}\npools: {{p: {pool}}}")));
    (nameserver, scratch)
}

#[tokio::test]
async fn a_successor_that_waits_for_dns_takes_no_connection_from_the_running_limpet() {
    let (old, _backend, _) = paired(PAIRINGS[0], "reuse-port: true", "").await;
    let top = format!("reuse-port: true\nlisten: {}\nadmin: {}", old.address, old.admin);
    let (nameserver, scratch) = with_silent_dns(&top).await;
    let new = Starting::run(scratch);
    soon(nameserver.recv(&mut [0; 512])).await.unwrap();
    // It is frozen, so that its start cannot end however slow this test is.
    let freeze = format!("kill -STOP {}", new.child.id());
    assert!(Command::new("sh").args(["-c", &freeze]).status().unwrap().success());
    for _ in 0..30 {
        assert_eq!(old.get("/").await.backend(), "b0");
        assert_eq!(old.call("GET /readyz", &[]).await.status, 200);
    }
}

#[tokio::test]
async fn a_port_that_is_in_use_is_reported_before_dns_is_asked() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for key in ["listen", "admin"] {
        let (nameserver, scratch) =
            with_silent_dns(&format!("{key}: {}", taken.local_addr().unwrap())).await;
        assert!(scratch.error("run -c f").contains("already in use"));
        assert!(nameserver.into_std().unwrap().recv(&mut [0; 512]).is_err());
    }
}

#[tokio::test]
async fn two_listeners_that_overlap_are_reported_with_the_line() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let listen = format!("listen: ['127.0.0.1:{port}', 'localhost:{port}']");
    let settings = Limpet::file(&format!("{listen}\npools: {{p: {{backends: '127.0.0.1:1'}}}}"));
    let error = Scratch::new().write("f", settings).error("run -c f");
    assert!(error.contains("f:3: listen[") && error.contains("already in use"), "{error}");
}

#[tokio::test]
async fn a_signal_ends_a_start_that_waits_for_dns_without_any_delay() {
    let (nameserver, scratch) = with_silent_dns("timeouts: {shutdown-delay: 5m}").await;
    let mut starting = Starting::run(scratch);
    soon(nameserver.recv(&mut [0; 512])).await.unwrap();
    let log = starting.child.stderr.take().unwrap();
    starting.stops_on("TERM").await;
    assert!(!std::io::read_to_string(log).unwrap().contains("listening"));
}

#[tokio::test]
async fn a_signal_ends_a_start_that_is_blocked_on_a_file() {
    for signal in ["TERM", "INT"] {
        let scratch = Scratch::new();
        let pipe = scratch.path("f");
        assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
        let starting = Starting::run(scratch);
        // This returns once limpet has opened the pipe, and limpet then waits for its content.
        let open = move || std::fs::File::options().write(true).open(pipe).unwrap();
        let _writer = soon(tokio::task::spawn_blocking(open)).await.unwrap();
        starting.stops_on(signal).await;
    }
}
