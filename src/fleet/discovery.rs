//! Follows DNS for the pools that use it, and hands each change to [`Control`].

use std::collections::BTreeMap;
use std::rc::Weak;
use std::sync::Arc;

use futures_util::future::join_all;
use tracing::{info, warn};

use super::Control;
use super::pool::Live;
use super::roster::Roster;
use crate::clock::Time;
use crate::config::{self, Config};
use crate::net::Task;
use crate::upstream::dns::{Answers, Questions, Round};

/// A config is taken up in two steps. [`Self::first_round`] changes nothing, so that a reload can
/// still be refused, and [`Self::follow`] comes once the config is committed.
#[derive(Default)]
pub struct Discovery {
    followers: BTreeMap<String, Follower>,
}

struct Follower {
    questions: Questions,
    _task: Task,
}

/// What DNS says to a new config, for each pool that uses it.
pub struct FirstRound(BTreeMap<String, Asked>);

enum Asked {
    /// The pool asks what it asked before, so its follower goes on.
    Before,
    Anew(Questions, Round),
}

impl Discovery {
    pub async fn first_round(
        &self,
        config: &Config,
        rosters: &BTreeMap<String, Roster>,
    ) -> FirstRound {
        let asks = config.pools.iter().filter_map(|(name, pool)| {
            let questions = Questions::of(pool, &config.resolver)?;
            let name = name.0.clone();
            Some(async move {
                if self.followers.get(&name).is_some_and(|old| old.questions == questions) {
                    return (name, Asked::Before);
                }
                let last = rosters.get(&name).map(|roster| roster.inputs.answers.clone());
                let round = questions.ask(&last.unwrap_or_default()).await;
                (name, Asked::Anew(questions, round))
            })
        });
        FirstRound(join_all(asks).await.into_iter().collect())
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
                Some(Asked::Anew(questions, round)) => {
                    note_staleness(name, live, round.failure.clone());
                    let task = Task::spawn(follow_pool(
                        control.clone(),
                        name.clone(),
                        live.clone(),
                        questions.clone(),
                        round,
                    ));
                    self.followers.insert(name.clone(), Follower { questions, _task: task });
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
        let Round { answers, failure, .. } = match (self.0.get(name), old) {
            (Some(Asked::Anew(_, round)), _) => round,
            (Some(Asked::Before), Some(old)) => return Ok(old.inputs.answers.clone()),
            _ => return Ok(Answers::default()),
        };
        // A slip in a DNS name must not empty a pool that is serving.
        let has_address =
            |backend: &config::Backend| !answers.ips(&backend.address.host).is_empty();
        match failure {
            Some(cause) if old.is_some() && !answers.backends(pool).iter().any(has_address) => {
                Err(format!("no backend would be left: {cause}"))
            }
            _ => Ok(answers.clone()),
        }
    }
}

async fn follow_pool(
    control: Weak<Control>,
    pool: String,
    live: Arc<Live>,
    questions: Questions,
    mut round: Round,
) {
    loop {
        tokio::time::sleep(round.next_in).await;
        round = questions.ask(&round.answers).await;
        let Some(control) = control.upgrade() else { return };
        let refusal = control.set_answers(&pool, round.answers.clone()).await.err();
        note_staleness(&pool, &live, refusal.or(round.failure.take()));
    }
}

fn note_staleness(pool: &str, live: &Live, failure: Option<String>) {
    let since = live.stale.load().as_ref().map(|stale| stale.0);
    match (&failure, since) {
        (Some(cause), None) => warn!(pool, cause, "DNS failed; the last good answers stay"),
        (None, Some(_)) => info!(pool, "DNS answers again"),
        _ => {}
    }
    live.counters.local().dns_failures.add(failure.is_some().into());
    live.stale.store(failure.map(|cause| Arc::new((since.unwrap_or_else(Time::now), cause))));
}
