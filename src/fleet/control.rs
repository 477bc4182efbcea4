//! Applies every change to the pools, one at a time: the config file, DNS and the admin API.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use futures_util::future::join_all;
use tokio::sync::Mutex;
use tracing::{error, info, warn};

use super::roster::{Draft, Inputs, Roster};
use super::{Checked, Fleet, Pool, State};
use crate::clock::Time;
use crate::config::{self, Config, Problem};
use crate::net::Task;
use crate::telemetry::{AccessLog, ProcessMetrics};
use crate::upstream::dns::{Answers, Questions, Round};

const TICK: Duration = Duration::from_secs(1);

pub struct Control {
    pub fleet: Arc<Fleet>,
    /// `None` when the settings came from flags.
    pub path: Option<PathBuf>,
    /// The lock is fair, so changes apply in the order in which they were asked for.
    pools: Mutex<Pools>,
}

#[derive(Default)]
struct Pools {
    rosters: BTreeMap<String, Roster>,
    watchers: BTreeMap<String, (Questions, Task)>,
}

#[derive(Debug, thiserror::Error)]
pub enum DrainError {
    #[error("there is no such backend")]
    Unknown,
    #[error("{0}")]
    Refused(String),
}

/// The first answers of pools whose questions are new.
type FirstRounds = BTreeMap<String, (Questions, Round)>;

impl Control {
    pub async fn start(checked: Checked, metrics: ProcessMetrics) -> Result<Rc<Self>> {
        let (path, mut pools) = (checked.source.path.clone(), Pools::default());
        let (state, rounds) = pools.apply(checked, None, metrics.into()).await?;
        let fleet =
            Fleet { state: Arc::new(state).into(), stopping: false.into(), started: false.into() };
        let control = Rc::new(Self { fleet: fleet.into(), path, pools: Mutex::new(pools) });
        control.watch_dns(&mut *control.pools.lock().await, rounds);
        tokio::task::spawn_local(control.clone().keep_house());
        Ok(control)
    }

    /// Applies all of the file or none of it. The outcome is logged and counted.
    pub async fn reload(self: &Rc<Self>) -> Result<()> {
        let result = self.try_reload().await;
        self.fleet.state.load().metrics.reloaded(result.is_ok());
        match &result {
            Ok(()) => info!("config reloaded"),
            Err(cause) => error!(cause = cause.to_string(), "reload failed; the old config stays"),
        }
        result
    }

    pub async fn set_drained(
        &self,
        pool: &str,
        backend: &str,
        drained: bool,
    ) -> Result<(), DrainError> {
        let mut pools = self.pools.lock().await;
        let roster = pools
            .rosters
            .get_mut(pool)
            .filter(|roster| roster.live.snapshot.load().seat(backend).is_some());
        let roster = roster.ok_or(DrainError::Unknown)?;
        let mut inputs = roster.inputs.clone();
        if drained {
            inputs.drained.insert(backend.to_owned());
        } else {
            inputs.drained.remove(backend);
        }
        change(pool, roster, inputs).await.map_err(DrainError::Refused)
    }

    async fn try_reload(self: &Rc<Self>) -> Result<()> {
        let path = self.path.clone().ok_or_else(|| {
            anyhow!("there is no file to reload: limpet was started without --config")
        })?;
        let mut pools = self.pools.lock().await;
        let checked =
            tokio::task::spawn_blocking(move || Checked::new(config::load(&path)?)).await??;
        let old = self.fleet.state.load_full();
        if let Some(setting) = needs_restart(&old.config, &checked.config) {
            bail!(checked.source.error(Problem::new(
                &[&setting],
                "this change needs a restart; undo it to reload the rest"
            )));
        }
        let (state, rounds) = pools.apply(checked, Some(&old), old.metrics.clone()).await?;
        self.fleet.state.store(state.into());
        self.watch_dns(&mut pools, rounds);
        Ok(())
    }

    fn watch_dns(self: &Rc<Self>, pools: &mut Pools, rounds: FirstRounds) {
        for (name, (questions, round)) in rounds {
            if let Some(roster) = pools.rosters.get(&name) {
                note_staleness(&name, roster, round.failure.clone());
            }
            let task = Task::spawn(Self::follow_dns(
                Rc::downgrade(self),
                name.clone(),
                questions.clone(),
                round,
            ));
            pools.watchers.insert(name, (questions, task));
        }
    }

    async fn follow_dns(control: Weak<Self>, name: String, questions: Questions, mut round: Round) {
        loop {
            tokio::time::sleep(round.next_in).await;
            round = questions.ask(&round.answers).await;
            let Some(control) = control.upgrade() else { return };
            let mut pools = control.pools.lock().await;
            let Some(roster) = pools.rosters.get_mut(&name) else { return };
            if round.answers != roster.inputs.answers {
                let inputs = Inputs { answers: round.answers.clone(), ..roster.inputs.clone() };
                round.failure = change(&name, roster, inputs).await.err().or(round.failure);
            }
            note_staleness(&name, roster, round.failure.take());
        }
    }

    async fn keep_house(self: Rc<Self>) {
        loop {
            tokio::time::sleep(TICK).await;
            // No lock is needed: snapshots are stored only by this thread, and never across an await.
            for Pool { live, .. } in &self.fleet.state.load().pools {
                live.hot_keys.tick(Time::now());
                if let Some(tidied) = live.snapshot.load().tidied(Time::now()) {
                    live.snapshot.store(tidied.into());
                }
            }
        }
    }
}

impl Pools {
    async fn apply(
        &mut self,
        checked: Checked,
        old: Option<&State>,
        metrics: Arc<ProcessMetrics>,
    ) -> Result<(State, FirstRounds)> {
        let Checked { config, source, warnings, tls, transports, token } = checked;
        let access_log = match (&*config.access_log, old) {
            (_, Some(old)) if old.config.access_log == config.access_log => old.access_log.clone(),
            (None, _) => None,
            (Some(settings), _) => Some(Arc::new(
                AccessLog::open(settings, metrics.log_lines_dropped.clone()).map_err(|cause| {
                    source.error(Problem::new(
                        &[&"access-log", &"path"],
                        format!("cannot open {}: {cause}", settings.path.display()),
                    ))
                })?,
            )),
        };
        let rounds = self.first_rounds(&config).await;
        let mut drafts = Vec::new();
        for ((name, pool), transport) in config.pools.iter().zip(transports) {
            let refuse = |cause: String| source.error(Problem::new(&[&"pools", name], cause));
            let roster = self.rosters.get(&name.0);
            let answers = match (rounds.get(&name.0), roster) {
                (Some((_, round)), _) => round.answers.clone(),
                (None, Some(roster)) if Questions::of(pool, &config.resolver).is_some() => {
                    roster.inputs.answers.clone()
                }
                (None, _) => Answers::default(),
            };
            // A slip in a DNS name must not empty a pool that is serving.
            let failure = rounds.get(&name.0).and_then(|(_, round)| round.failure.clone());
            let reachable = answers
                .backends(pool)
                .iter()
                .any(|backend| !answers.ips(&backend.address.host).is_empty());
            if let Some(cause) = failure.filter(|_| roster.is_some() && !reachable) {
                bail!(refuse(format!("no backend would be left: {cause}")));
            }
            let drained = roster.map(|roster| roster.inputs.drained.clone()).unwrap_or_default();
            let inputs = Inputs { config: pool.clone().into(), transport, answers, drained };
            drafts.push(Draft::new(name, inputs, roster).await.map_err(refuse)?);
        }
        Draft::admit(&drafts).await;

        // From here on nothing fails or waits.
        let names = || config.pools.keys().map(|name| name.0.clone());
        self.rosters = names()
            .zip(drafts)
            .map(|(name, draft)| (name.clone(), draft.commit(self.rosters.get(&name))))
            .collect();
        let asking: Vec<_> = config
            .pools
            .iter()
            .filter(|(_, pool)| Questions::of(pool, &config.resolver).is_some())
            .map(|(name, _)| &name.0)
            .collect();
        self.watchers.retain(|name, _| asking.contains(&name));
        self.rosters
            .iter()
            .filter(|(name, _)| !asking.contains(name))
            .for_each(|(_, roster)| roster.live.stale.store(None));
        warnings.iter().for_each(|warning| warn!("{warning}"));

        let place = |wanted: &str| config.pools.keys().position(|name| **name == *wanted);
        let pools = (self.rosters.iter().zip(config.pools.values()))
            .map(|((name, roster), pool)| Pool {
                name: name.clone(),
                config: pool.clone(),
                live: roster.live.clone(),
                fallback: pool.fallback_pool.as_deref().and_then(place),
            })
            .collect();
        let routed = config.routes.iter().filter_map(|route| place(&route.pool)).collect();
        let unrouted =
            config.sole_pool().filter(|_| config.routes.is_empty()).and_then(|name| place(name));
        Ok((State { config, pools, routed, unrouted, tls, token, access_log, metrics }, rounds))
    }

    async fn first_rounds(&self, config: &Config) -> FirstRounds {
        let asks = config.pools.iter().filter_map(|(name, pool)| {
            let questions = Questions::of(pool, &config.resolver)?;
            let is_new = self.watchers.get(&name.0).is_none_or(|(asked, _)| *asked != questions);
            let last = self
                .rosters
                .get(&name.0)
                .map(|roster| roster.inputs.answers.clone())
                .unwrap_or_default();
            is_new.then_some(async move {
                let round = questions.ask(&last).await;
                (name.0.clone(), (questions, round))
            })
        });
        join_all(asks).await.into_iter().collect()
    }
}

async fn change(name: &str, roster: &mut Roster, inputs: Inputs) -> Result<(), String> {
    let draft = Draft::new(name, inputs, Some(roster)).await?;
    Draft::admit(std::slice::from_ref(&draft)).await;
    *roster = draft.commit(Some(roster));
    Ok(())
}

fn note_staleness(pool: &str, roster: &Roster, failure: Option<String>) {
    let since = roster.live.stale.load().as_ref().map(|stale| stale.0);
    match (&failure, since) {
        (Some(cause), None) => warn!(pool, cause, "DNS failed; the last good answers stay"),
        (None, Some(_)) => info!(pool, "DNS answers again"),
        _ => {}
    }
    roster.live.counters.local().dns_failures.add(failure.is_some().into());
    roster
        .live
        .stale
        .store(failure.map(|cause| Arc::new((since.unwrap_or_else(Time::now), cause))));
}

/// The first changed setting that is fixed once the sockets are bound and the workers run.
fn needs_restart(old: &Config, new: &Config) -> Option<&'static str> {
    let listeners = |config: &Config| {
        config.listen.iter().map(|listener| listener.address.clone()).collect::<Vec<_>>()
    };
    let admin = |config: &Config| config.admin.as_ref().map(|admin| admin.listen.clone());
    let changes = [
        ("listen", listeners(old) != listeners(new)),
        ("admin", admin(old) != admin(new)),
        ("workers", old.workers != new.workers),
        ("reuse-port", old.reuse_port != new.reuse_port),
    ];
    changes.into_iter().find(|&(_, changed)| changed).map(|(setting, _)| setting)
}
