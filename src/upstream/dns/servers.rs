//! Asks a list of name servers in order, without letting a dead one slow every look-up.
//!
//! Servers may disagree, as when only the first knows the private names, so the order is never
//! changed. A server that has fallen silent is only waited for less. A dead name must not pass for a
//! dead server, so while an answer is overdue the server is also asked for a name that it knew.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use hickory_proto::rr::{Name, RecordType};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep};

use super::exchange::{Exchange, Failure, Reply};
use super::resolv_conf::Options;

/// Look-ups at once, of names that were answered in time when last asked and of the others. With
/// two queries each they stay under the 150 that dnsmasq forwards at once.
const USUAL_TURNS: usize = 48;
const SLOW_TURNS: usize = 16;
/// For this long after a time-out, a server that answers nothing gets the short wait.
const SILENCE: Duration = Duration::from_secs(10);
const SHORT_WAIT: Duration = Duration::from_millis(250);
/// The short wait is at least this many times what the server's last answer took.
const LATENCY_MARGIN: u32 = 4;
/// For this long a silent server is not asked at all, if look-ups are queueing because of it.
const SKIP: Duration = Duration::from_secs(1);

/// An answer is overdue after one in so many parts of the wait. The rest is left for the check.
const OVERDUE_DIVISOR: u32 = 4;

/// Names that time out have turns of their own, so that they cannot keep the others waiting.
#[derive(Clone, Copy)]
pub enum Lane {
    Usual,
    Slow,
}

/// A type of record to ask for.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub kind: RecordType,
    /// Whether a failure for this type spoils an answer that has records of another.
    pub is_needed: bool,
}

pub struct Servers {
    list: Vec<Server>,
    usual_turns: Semaphore,
    slow_turns: Semaphore,
    /// Shared with every other list.
    sockets: Rc<Semaphore>,
}

struct Server {
    address: SocketAddr,
    liveness: Cell<Liveness>,
    /// The last two names that it answered, newest first. One of them is not the overdue one.
    known: RefCell<VecDeque<(Name, RecordType)>>,
    last_check: Cell<Option<Instant>>,
}

#[derive(Clone, Copy, Default)]
struct Liveness {
    last_answer: Option<Instant>,
    latency: Duration,
    silent_until: Option<Instant>,
    skipped_until: Option<Instant>,
}

impl Servers {
    pub fn new(addresses: &[SocketAddr], sockets: Rc<Semaphore>) -> Self {
        let server = |&address| Server {
            address,
            liveness: Cell::default(),
            known: RefCell::default(),
            last_check: Cell::default(),
        };
        Self {
            list: addresses.iter().map(server).collect(),
            usual_turns: Semaphore::new(USUAL_TURNS),
            slow_turns: Semaphore::new(SLOW_TURNS),
            sockets,
        }
    }

    pub fn has_silent(&self) -> bool {
        self.list.iter().any(|server| server.liveness.get().is_silent(Instant::now()))
    }

    /// To be held for all the queries of one look-up.
    pub async fn turn(&self, lane: Lane) -> Option<SemaphorePermit<'_>> {
        let turns = match lane {
            Lane::Usual => &self.usual_turns,
            Lane::Slow => &self.slow_turns,
        };
        turns.acquire().await.ok()
    }

    /// The reply of the first server that does not fail. All its types come from that one server.
    pub async fn ask(
        &self,
        name: &Name,
        wanted: &[Wanted],
        options: &Options,
    ) -> Result<Reply, String> {
        let _sockets = self.sockets.acquire_many(wanted.len() as u32).await;
        let mut failures = Vec::new();
        for (index, server) in self.list.iter().enumerate() {
            let wait = if index + 1 == self.list.len() {
                Some(options.timeout)
            } else {
                server.liveness.get().wait(Instant::now(), options.timeout)
            };
            let outcome = match wait {
                Some(wait) => {
                    let exchange = Exchange { server: server.address, options, wait };
                    let ask = |wanted: &Wanted| self.ask_one(server, &exchange, name, wanted.kind);
                    merge(wanted, join_all(wanted.iter().map(ask)).await)
                }
                None => Err(Failure::Silent),
            };
            match outcome {
                Ok(reply) => return Ok(reply),
                Err(failure) => failures.push(format!("{} {failure}", server.address)),
            }
        }
        Err(failures.join("; "))
    }

    async fn ask_one(
        &self,
        server: &Server,
        exchange: &Exchange<'_>,
        name: &Name,
        kind: RecordType,
    ) -> Result<Reply, Failure> {
        let sent = Instant::now();
        let mut asking = pin!(exchange.ask(name, kind));
        let outcome = tokio::select! {
            outcome = &mut asking => outcome,
            () = self.check_when_overdue(server, exchange, name, sent) => asking.await,
        };
        let (mut liveness, now) = (server.liveness.get(), Instant::now());
        match outcome {
            Err(Failure::Silent) => {
                let is_queueing = self.usual_turns.available_permits() == 0;
                liveness.missed(sent, now, is_queueing);
            }
            Err(Failure::Io(_)) => {}
            _ => {
                liveness.answered(sent, now);
                server.remember(name, kind);
            }
        }
        server.liveness.set(liveness);
        outcome
    }

    /// Finds out whether the server is alive, unless something since `sent` has shown it or will.
    async fn check_when_overdue(
        &self,
        server: &Server,
        exchange: &Exchange<'_>,
        overdue: &Name,
        sent: Instant,
    ) {
        // The last server always gets the full wait, so its silence decides nothing.
        if self.list.last().is_some_and(|last| std::ptr::eq(last, server)) {
            return;
        }
        sleep(exchange.wait / OVERDUE_DIVISOR).await;
        if server.liveness.get().last_answer.max(server.last_check.get()) >= Some(sent) {
            return;
        }
        let other = server.known.borrow().iter().find(|(name, _)| name != overdue).cloned();
        let (Some((name, kind)), Ok(_socket)) = (other, self.sockets.try_acquire()) else { return };
        let start = Instant::now();
        server.last_check.set(Some(start));
        let outcome = Box::pin(exchange.ask(&name, kind)).await;
        if !matches!(outcome, Err(Failure::Silent | Failure::Io(_))) {
            let mut liveness = server.liveness.get();
            liveness.answered(start, Instant::now());
            server.liveness.set(liveness);
        }
    }
}

impl Server {
    fn remember(&self, name: &Name, kind: RecordType) {
        let mut known = self.known.borrow_mut();
        if known.front().is_none_or(|(last, _)| last != name) {
            known.truncate(1);
            known.push_front((name.clone(), kind));
        }
    }
}

/// Without records, any failure counts: the name may have records of the type that failed.
fn merge(wanted: &[Wanted], outcomes: Vec<Result<Reply, Failure>>) -> Result<Reply, Failure> {
    let has_records = outcomes.iter().flatten().any(|reply| !reply.records.is_empty());
    let mut merged = Reply { records: Vec::new(), ttl: Duration::MAX, alias_of: None };
    for (wanted, outcome) in wanted.iter().zip(outcomes) {
        match outcome {
            Ok(reply) => {
                merged.records.extend(reply.records);
                merged.ttl = merged.ttl.min(reply.ttl);
                merged.alias_of = merged.alias_of.or(reply.alias_of).filter(|_| !has_records);
            }
            Err(failure) if wanted.is_needed || !has_records => return Err(failure),
            Err(_) => {}
        }
    }
    Ok(merged)
}

impl Liveness {
    fn is_silent(&self, now: Instant) -> bool {
        self.silent_until.is_some_and(|until| now < until)
    }

    /// How long to wait for this server before asking the next. `None` to skip it.
    fn wait(&self, now: Instant, timeout: Duration) -> Option<Duration> {
        if self.skipped_until.is_some_and(|until| now < until) {
            None
        } else if self.is_silent(now) {
            Some(SHORT_WAIT.max(LATENCY_MARGIN * self.latency).min(timeout))
        } else {
            Some(timeout)
        }
    }

    fn answered(&mut self, sent: Instant, now: Instant) {
        *self = Self { last_answer: Some(now), latency: now - sent, ..Self::default() };
    }

    fn missed(&mut self, sent: Instant, now: Instant, is_queueing: bool) {
        // A server that answered something else meanwhile is alive, and it is the name that is slow.
        if self.last_answer.is_some_and(|answer| answer >= sent) {
            return;
        }
        // The silence is not prolonged, so that a server that is only slow gets a full wait again.
        if !self.is_silent(now) {
            self.silent_until = Some(now + SILENCE);
        }
        if is_queueing {
            self.skipped_until = Some(now + SKIP);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(2);

    #[test]
    fn a_silent_server_gets_the_short_wait_until_the_silence_has_passed() {
        let (mut server, start) = (Liveness::default(), Instant::now());
        let missed = start + TIMEOUT;
        server.missed(start, missed, false);
        assert_eq!(server.wait(missed, TIMEOUT), Some(SHORT_WAIT));
        server.missed(missed, missed + SHORT_WAIT, false);
        assert_eq!(server.wait(missed + SILENCE, TIMEOUT), Some(TIMEOUT));
    }

    #[test]
    fn a_silent_server_is_skipped_only_briefly_and_any_answer_clears_it() {
        let (mut server, start) = (Liveness::default(), Instant::now());
        let missed = start + TIMEOUT;
        server.missed(start, missed, true);
        assert_eq!(server.wait(missed, TIMEOUT), None);
        assert_eq!(server.wait(missed + SKIP, TIMEOUT), Some(SHORT_WAIT));
        server.answered(missed, missed);
        assert_eq!(server.wait(missed, TIMEOUT), Some(TIMEOUT));
    }

    #[test]
    fn one_dead_name_does_not_cost_a_live_server_its_place() {
        let (mut server, start) = (Liveness::default(), Instant::now());
        let latency = 2 * SHORT_WAIT;
        server.answered(start, start + latency);
        server.missed(start, start + TIMEOUT, true);
        assert_eq!(server.wait(start + TIMEOUT, TIMEOUT), Some(TIMEOUT));
        server.missed(start + TIMEOUT, start + 2 * TIMEOUT, false);
        assert!(server.wait(start + 2 * TIMEOUT, TIMEOUT) > Some(latency));
    }
}
