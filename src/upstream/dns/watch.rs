//! Keeps the answers of one pool up to date.
//!
//! Each name has a task and a schedule of its own. So a name that is dead or slow delays no other,
//! and look-ups go on while the pool's owner is busy with the last change.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::lookup::{Found, Resolver};
use super::{Answers, Discovery, Questions, name_of, unanswered};
use crate::config::Address;
use crate::net::Task;

/// The longest that a start, a reload or a command waits for DNS, over all pools and names.
pub const FIRST_ROUND: Duration = Duration::from_secs(5);
/// The wait after a failure, and the least that a TTL can make it.
const MIN_REFRESH: Duration = Duration::from_secs(1);
/// How long a change of members waits for the addresses of its new SRV targets.
const NEW_TARGETS: Duration = Duration::from_secs(2);

/// Asks from when it is made until it is dropped.
pub struct Watch {
    shared: Rc<Shared>,
    first_lookups: Outstanding,
    _tasks: Vec<Task>,
}

/// What has happened since the last report.
#[derive(Default)]
pub struct Report {
    pub has_changed: bool,
    pub has_failed: bool,
}

struct Shared {
    questions: Questions,
    resolver: Rc<Resolver>,
    state: RefCell<State>,
    has_news: Notify,
}

#[derive(Default)]
struct State {
    answers: Answers,
    /// Why the members are old or missing.
    discovery_failure: Option<String>,
    /// Why the addresses of a name are.
    host_failures: BTreeMap<String, String>,
    report: Report,
}

/// Counts first look-ups that have not ended. Each holds a [`Pending`] until then.
#[derive(Default)]
struct Outstanding(watch::Sender<()>);

type Pending = watch::Receiver<()>;

impl Outstanding {
    fn add(&self) -> Pending {
        self.0.subscribe()
    }

    async fn ended(&self) {
        self.0.closed().await;
    }
}

impl Watch {
    /// `old` is the pool's watch so far. What it knows of the same questions stays until DNS says otherwise.
    pub fn start(questions: Questions, resolver: Rc<Resolver>, old: Option<&Self>) -> Self {
        let inherited = old.map(|old| questions.inherit(old.questions(), &old.answers()));
        let state = State {
            answers: inherited.unwrap_or_default(),
            discovery_failure: questions.discovery.as_ref().map(|asked| unanswered(&asked.name)),
            host_failures: (questions.hosts.iter())
                .map(|name| (name.clone(), unanswered(name)))
                .collect(),
            report: Report::default(),
        };
        // The queue for the servers may outlast the first round, so names without addresses go first.
        let mut hosts: Vec<String> = questions.hosts.iter().cloned().collect();
        hosts.sort_by_key(|name| state.answers.ips.contains_key(name));

        let shared =
            Rc::new(Shared { questions, resolver, state: state.into(), has_news: Notify::new() });
        let first_lookups = Outstanding::default();
        let members = (shared.questions.discovery.clone())
            .map(|asked| Task::spawn(shared.clone().follow_members(asked, first_lookups.add())));
        let hosts = (hosts.into_iter())
            .map(|name| Task::spawn(shared.clone().follow_host(name, vec![first_lookups.add()])));
        let _tasks = members.into_iter().chain(hosts).collect();
        Self { shared, first_lookups, _tasks }
    }

    pub fn questions(&self) -> &Questions {
        &self.shared.questions
    }

    pub fn answers(&self) -> Ref<'_, Answers> {
        Ref::map(self.shared.state.borrow(), |state| &state.answers)
    }

    /// Why some of the answers are old or missing.
    pub fn failure(&self) -> Option<String> {
        let state = self.shared.state.borrow();
        state.discovery_failure.as_ref().or(state.host_failures.values().next()).cloned()
    }

    /// Why the addresses of this backend's host are.
    pub fn failure_of(&self, address: &Address) -> Option<String> {
        self.shared.state.borrow().host_failures.get(name_of(address)?).cloned()
    }

    /// Waits until every name has been answered, or has failed, once.
    pub async fn first_round(&self) {
        self.first_lookups.ended().await;
    }

    /// Waits until a look-up has ended since the last report.
    pub async fn report(&self) -> Report {
        self.shared.has_news.notified().await;
        std::mem::take(&mut self.shared.state.borrow_mut().report)
    }
}

impl Shared {
    async fn follow_host(self: Rc<Self>, name: String, mut pending: Vec<Pending>) {
        let mut lookup = self.resolver.lookup(&name, &self.questions.nameservers);
        loop {
            let known = self.state.borrow().answers.ips.get(&name).cloned().unwrap_or_default();
            let outcome = if self.questions.hosts.contains(&name) {
                lookup.addresses(&known).await
            } else {
                lookup.addresses_of_target(&known).await
            };
            let pause = self.pause_after(&outcome);
            self.update(|state| match outcome {
                Ok(Found { records, .. }) => {
                    state.host_failures.remove(&name);
                    state.report.has_changed |= records != known;
                    state.answers.ips.insert(name.clone(), records);
                }
                Err(cause) => {
                    state.host_failures.insert(name.clone(), cause);
                    state.report.has_failed = true;
                }
            });
            pending.clear();
            sleep(pause).await;
        }
    }

    async fn follow_members(self: Rc<Self>, asked: Discovery, pending: Pending) {
        let mut lookup = self.resolver.lookup(&asked.name, &self.questions.nameservers);
        let mut pending = Some(pending);
        let mut targets = BTreeMap::new();
        loop {
            let known = self.state.borrow().answers.discovered.clone();
            let outcome = lookup.members(asked.port, &known).await;
            let pause = self.pause_after(&outcome);
            match outcome {
                Ok(Found { records, .. }) => {
                    let newcomers = self.add_targets(&mut targets, &records, pending.as_ref());
                    // Targets join together and with their addresses, so that keys move once.
                    let _ = timeout(NEW_TARGETS, newcomers.ended()).await;
                    self.set_members(&records, &mut targets);
                }
                Err(cause) => {
                    // Members that were inherited from the last config have no tasks yet.
                    self.add_targets(&mut targets, &known, None);
                    self.update(|state| {
                        state.discovery_failure = Some(cause);
                        state.report.has_failed = true;
                    });
                }
            }
            pending = None;
            sleep(pause).await;
        }
    }

    /// Starts to follow those hosts of `members` that nothing follows yet.
    fn add_targets(
        self: &Rc<Self>,
        targets: &mut BTreeMap<String, Task>,
        members: &[Address],
        first_round: Option<&Pending>,
    ) -> Outstanding {
        let newcomers = Outstanding::default();
        for name in members.iter().filter_map(name_of) {
            if !targets.contains_key(name) && !self.questions.hosts.contains(name) {
                let pending = first_round.cloned().into_iter().chain([newcomers.add()]).collect();
                let task = Task::spawn(self.clone().follow_host(name.clone(), pending));
                targets.insert(name.clone(), task);
            }
        }
        newcomers
    }

    /// Ends the tasks of targets that are not among `members`, and forgets their addresses.
    fn set_members(&self, members: &[Address], targets: &mut BTreeMap<String, Task>) {
        let current: BTreeSet<&String> = members.iter().filter_map(name_of).collect();
        let is_followed =
            |name: &String| current.contains(name) || self.questions.hosts.contains(name);
        targets.retain(|name, _| current.contains(name));
        self.update(|state| {
            state.answers.ips.retain(|name, _| is_followed(name));
            state.host_failures.retain(|name, _| is_followed(name));
            for name in targets.keys().filter(|&name| !state.answers.ips.contains_key(name)) {
                state.host_failures.entry(name.clone()).or_insert_with(|| unanswered(name));
            }
            state.discovery_failure = None;
            state.report.has_changed |= state.answers.discovered != members;
            state.answers.discovered = members.to_vec();
        });
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.borrow_mut());
        self.has_news.notify_one();
    }

    fn pause_after<T>(&self, outcome: &Result<Found<T>, String>) -> Duration {
        let ttl = outcome.as_ref().map_or(Duration::ZERO, |found| found.ttl);
        ttl.max(MIN_REFRESH).min(self.questions.refresh)
    }
}
