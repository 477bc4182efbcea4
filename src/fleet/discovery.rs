//! Follows DNS for the pools that use it, and hands each change to [`Control`].

use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::Control;
use super::pool::Live;
use super::roster::Roster;
use crate::clock::Time;
use crate::config::{self, Config};
use crate::net::Task;
use crate::upstream::dns::{Answers, FIRST_ROUND, Questions, Resolver, Watch};

/// Answers that come within this time make one change to their pool, and not one each.
const GATHER: Duration = Duration::from_millis(100);
/// The wait before answers that could not be applied are tried again.
const AFTER_REFUSAL: Duration = Duration::from_secs(5);

/// A config is taken up in two steps. [`Self::first_round`] changes nothing, so that a reload can
/// still be refused, and [`Self::follow`] comes once the config is committed.
#[derive(Default)]
pub struct Discovery {
    resolver: Rc<Resolver>,
    followers: BTreeMap<String, Follower>,
}

struct Follower {
    watch: Rc<Watch>,
    _task: Task,
}

/// What DNS says to a new config, for each pool that uses it.
pub struct FirstRound(BTreeMap<String, Asked>);

enum Asked {
    /// The pool asks what it asked before, so its follower goes on.
    Before,
    Anew {
        watch: Watch,
        /// Whether its members come from a name, or from servers, that it did not use before.
        discovers_anew: bool,
    },
}

impl Discovery {
    /// Takes at most [`FIRST_ROUND`]. Names that are unanswered by then are still asked for.
    pub async fn first_round(&self, config: &Config) -> FirstRound {
        self.resolver.renew();
        let mut round = BTreeMap::new();
        for (name, pool) in config.pools.iter() {
            let Some(questions) = Questions::of(pool, &config.resolver) else { continue };
            let old = self.followers.get(&name.0).map(|follower| &*follower.watch);
            let asked = if old.is_some_and(|old| *old.questions() == questions) {
                Asked::Before
            } else {
                Asked::Anew {
                    discovers_anew: questions.discovers_anew(old.map(Watch::questions)),
                    watch: Watch::start(questions, self.resolver.clone(), old),
                }
            };
            round.insert(name.0.clone(), asked);
        }
        let all = async {
            for asked in round.values() {
                if let Asked::Anew { watch, .. } = asked {
                    watch.first_round().await;
                }
            }
        };
        let _ = timeout(FIRST_ROUND, all).await;
        FirstRound(round)
    }

    pub fn follow(
        &mut self,
        FirstRound(mut round): FirstRound,
        rosters: &BTreeMap<String, Roster>,
        control: &Weak<Control>,
    ) {
        self.followers.retain(|name, _| round.contains_key(name));
        for (name, Roster { live, .. }) in rosters {
            match round.remove(name) {
                None => live.stale.store(None),
                Some(Asked::Before) => {}
                Some(Asked::Anew { watch, .. }) => {
                    note_staleness(name, live, watch.failure());
                    let watch = Rc::new(watch);
                    let work =
                        follow_pool(control.clone(), name.clone(), live.clone(), watch.clone());
                    let follower = Follower { watch, _task: Task::spawn(work) };
                    self.followers.insert(name.clone(), follower);
                }
            }
        }
    }
}

impl FirstRound {
    /// The answers to draft a pool with, or why the reload is refused. `old` is the running pool.
    pub fn answers(
        &self,
        name: &str,
        pool: &config::Pool,
        old: Option<&Roster>,
    ) -> Result<Answers, String> {
        match (self.0.get(name), old) {
            (Some(Asked::Anew { watch, discovers_anew }), old) => {
                let refusal = old.and_then(|old| refusal(watch, *discovers_anew, pool, old));
                refusal.map_or_else(|| Ok(watch.answers().clone()), Err)
            }
            (Some(Asked::Before), Some(old)) => Ok(old.inputs.answers.clone()),
            _ => Ok(Answers::default()),
        }
    }
}

/// A slip in a name or a name server must not take backends from a pool that is serving.
fn refusal(
    watch: &Watch,
    discovers_anew: bool,
    pool: &config::Pool,
    old: &Roster,
) -> Option<String> {
    const REMEDY: &str = "check the name and the name servers, or reload once it resolves";
    let cause = watch.failure()?;
    let answers = watch.answers();
    let has_address = |backend: &config::Backend| !answers.ips(&backend.address.host).is_empty();
    let backends = answers.backends(pool);
    if !backends.iter().any(has_address) {
        return Some(format!("no backend would be left: {cause}; {REMEDY}"));
    }
    if discovers_anew && !answers.has_member_with_address() {
        return Some(format!("discovery finds no backend: {cause}; {REMEDY}"));
    }
    // Addresses are not inherited from other name servers, which may not know every name.
    let lost = backends.iter().find(|backend| {
        !has_address(backend) && !old.inputs.answers.ips(&backend.address.host).is_empty()
    })?;
    let cause = watch.failure_of(&lost.address).unwrap_or(cause);
    Some(format!("{} would lose its addresses: {cause}; {REMEDY}", lost.name()))
}

async fn follow_pool(control: Weak<Control>, pool: String, live: Arc<Live>, watch: Rc<Watch>) {
    let mut refusal = None;
    loop {
        let report = watch.report().await;
        let failure = watch.failure();
        if report.has_changed || refusal.is_some() {
            let Some(control) = control.upgrade() else { return };
            let answers = watch.answers().clone();
            refusal = control.set_answers(&pool, answers).await.err();
        }
        live.counters.local().dns_failures.add((report.has_failed || refusal.is_some()).into());
        note_staleness(&pool, &live, refusal.clone().or(failure));
        sleep(if refusal.is_some() { AFTER_REFUSAL } else { GATHER }).await;
    }
}

fn note_staleness(pool: &str, live: &Live, failure: Option<String>) {
    let since = live.stale.load().as_ref().map(|stale| stale.0);
    match (&failure, since) {
        (Some(cause), None) => warn!(pool, cause, "DNS failed; the last good answers stay"),
        (None, Some(_)) => info!(pool, "DNS answers again"),
        _ => {}
    }
    live.stale.store(failure.map(|cause| Arc::new((since.unwrap_or_else(Time::now), cause))));
}
