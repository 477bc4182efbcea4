//! The binary, as a command and as a running process.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use serde_json::Value;

use super::{Answer, Client, Version, ms, request, until};

/// A directory in which commands run.
pub struct Scratch(tempfile::TempDir);

pub struct Output {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Replaces the file in one step, as an editor does.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.path("partial"), content).unwrap();
        std::fs::rename(self.path("partial"), self.path(name)).unwrap();
        self
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_limpet"));
        command.current_dir(self.0.path()).args(arguments.split_whitespace());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// As `command`, after a shell has run `setup`, such as a `ulimit` or a redirection.
    pub fn command_after(&self, setup: &str, arguments: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{setup}; exec \"$0\" \"$@\""), env!("CARGO_BIN_EXE_limpet")]);
        command.current_dir(self.0.path()).args(arguments.split_whitespace());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, arguments: &str, input: impl Into<Vec<u8>>) -> Output {
        let (mut child, input) = (self.command(arguments).spawn().unwrap(), input.into());
        let mut stdin = child.stdin.take().unwrap();
        std::thread::spawn(move || stdin.write_all(&input));
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        assert!(!text(&output.stderr).contains("panicked"), "{}", text(&output.stderr));
        Output {
            success: output.status.success(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    pub fn stdout(&self, arguments: &str) -> String {
        let output = self.run(arguments, "");
        assert!(output.success, "{arguments}: {}", output.stderr);
        output.stdout
    }

    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.stdout(&format!("{arguments} --json"))).unwrap()
    }

    pub fn error(&self, arguments: &str) -> String {
        let output = self.run(arguments, "");
        assert!(!output.success, "{arguments} succeeded: {}", output.stdout);
        output.stderr
    }
}

pub struct Limpet {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub scratch: Scratch,
    pub child: Child,
    log: Arc<Mutex<String>>,
    is_log_paused: Arc<AtomicBool>,
}

impl Limpet {
    /// Runs with these settings, on ports of its own unless they say otherwise, and waits until it is ready.
    pub async fn start(settings: &str) -> Self {
        Self::start_in(Scratch::new(), settings, "").await
    }

    pub async fn start_in(scratch: Scratch, settings: &str, flags: &str) -> Self {
        let command = scratch
            .write("limpet.yaml", Self::file(settings))
            .command(&format!("run --config limpet.yaml {flags}"));
        let limpet = Self::spawn(scratch, command).await;
        until("it is ready", async || limpet.call("GET /readyz", &[]).await.status == 200).await;
        limpet
    }

    pub fn file(settings: &str) -> String {
        let defaults = ["listen: 127.0.0.1:0\n", "admin: 127.0.0.1:0\n", "workers: 2\n"];
        let unset = |default: &&str| {
            !settings.lines().any(|line| line.split(':').next() == default.split(':').next())
        };
        defaults.into_iter().filter(unset).chain([settings]).collect()
    }

    pub async fn spawn(scratch: Scratch, mut command: Command) -> Self {
        let mut child =
            command.args(["--log-format", "json"]).stderr(Stdio::piped()).spawn().unwrap();
        let (log, lines) =
            (Arc::<Mutex<String>>::default(), BufReader::new(child.stderr.take().unwrap()).lines());
        let sink = log.clone();
        let is_log_paused = Arc::<AtomicBool>::default();
        let is_paused = is_log_paused.clone();
        std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                *sink.lock().unwrap() += &(line + "\n");
                while is_paused.load(SeqCst) {
                    std::thread::sleep(ms(10));
                }
            }
        });
        let unknown = SocketAddr::from(([127, 0, 0, 1], 0));
        let mut limpet =
            Self { address: unknown, admin: unknown, scratch, child, log, is_log_paused };
        until("it has started", async || {
            limpet.child.try_wait().unwrap().is_some() || !limpet.events("started").is_empty()
        })
        .await;
        let port = |message| {
            limpet.events(message)[0]["address"]
                .as_str()
                .unwrap()
                .parse::<SocketAddr>()
                .unwrap()
                .port()
        };
        let ports = (port("listening"), port("admin listening"));
        limpet.address.set_port(ports.0);
        limpet.admin.set_port(ports.1);
        limpet
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Stops reading standard error, so that its pipe fills, or goes on reading.
    pub fn pause_log(&self, paused: bool) {
        self.is_log_paused.store(paused, SeqCst);
    }

    pub fn events(&self, message: &str) -> Vec<Value> {
        self.log()
            .lines()
            .filter(|line| line.contains(message.split(['"', '\\']).next().unwrap()))
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .filter(|e| e["message"] == message)
            .collect()
    }

    pub async fn send(&self, line: &str, fields: &[(&str, &str)]) -> Answer {
        Client::connect(self.address, Version::H1).await.send(request(line, fields)).await
    }

    pub async fn get(&self, target: &str) -> Answer {
        self.send(&format!("GET {target}"), &[]).await
    }

    /// The backend that serves each of 200 keys.
    pub async fn placement(&self) -> Vec<String> {
        let (mut client, mut servers) =
            (Client::connect(self.address, Version::H1).await, Vec::new());
        for key in 0..200 {
            servers.push(client.get(&format!("/key/{key}")).await.backend());
        }
        servers
    }

    /// A path whose candidates begin with these backends.
    pub async fn key_on(&self, names: &[&str]) -> String {
        for key in (0..).map(|n| format!("/key/{n}")) {
            let found = self.api(&format!("/p/lookup?key={key}")).await;
            if names
                .iter()
                .enumerate()
                .all(|(rank, name)| found["candidates"][rank]["name"] == *name)
            {
                return key;
            }
        }
        unreachable!()
    }

    /// Different paths that all have this backend as their home.
    pub async fn keys_on(&self, name: &str, count: usize) -> Vec<String> {
        let (mut keys, mut paths) = (Vec::new(), (0..).map(|n| format!("/key/{n}")));
        while keys.len() < count {
            let key = paths.next().unwrap();
            if self.api(&format!("/p/lookup?key={key}")).await["candidates"][0]["name"] == name {
                keys.push(key);
            }
        }
        keys
    }

    /// The first event with this message, once there is one.
    pub async fn event(&self, message: &str) -> Value {
        until(&format!("{message:?} is logged"), async || !self.events(message).is_empty()).await;
        self.events(message).remove(0)
    }

    /// The entries of `access.log`, once there are at least this many.
    pub async fn access_log(&self, count: usize) -> Vec<Value> {
        let read = || std::fs::read_to_string(self.scratch.path("access.log")).unwrap_or_default();
        until("the access log is written", async || read().matches('\n').count() >= count).await;
        read().lines().map_while(|line| serde_json::from_str(line).ok()).collect()
    }

    pub async fn call(&self, line: &str, fields: &[(&str, &str)]) -> Answer {
        Client::connect(self.admin, Version::H1).await.send(request(line, fields)).await
    }

    pub async fn api(&self, path: &str) -> Value {
        self.call(&format!("GET /api/pools{path}"), &[]).await.json()
    }

    pub async fn wait_for(&self, backend: &str, state: &str) {
        let path = format!("/p/backends/{backend}");
        until(&format!("{backend} is {state}"), async || self.api(&path).await["state"] == state)
            .await;
    }

    pub async fn reload(&self, settings: &str) -> Answer {
        self.scratch.write("limpet.yaml", Self::file(settings));
        self.call("POST /api/reload", &[]).await
    }

    /// The values of the series whose lines hold every word of `selector`.
    pub async fn series(&self, selector: &str) -> Vec<f64> {
        let text = self.call("GET /metrics", &[]).await.text();
        let wanted = |line: &&str| {
            !line.starts_with('#')
                && selector.split(' ').all(|word| line.replace(' ', "\t").contains(word))
        };
        text.lines()
            .filter(wanted)
            .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
            .collect()
    }

    pub async fn total(&self, selector: &str) -> f64 {
        let series = self.series(selector).await;
        assert!(!series.is_empty(), "there is no series {selector}");
        series.iter().sum()
    }

    pub async fn reaches(&self, selector: &str, total: u32) {
        until(&format!("{selector} is {total}"), async || {
            self.total(selector).await == f64::from(total)
        })
        .await;
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.child.id())])
                .status()
                .unwrap()
                .success()
        );
    }

    pub async fn exits_cleanly(&mut self) {
        until("it exits", async || self.child.try_wait().unwrap().is_some()).await;
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Limpet {
    fn drop(&mut self) {
        self.pause_log(false);
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            println!("{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
