//! A pool's membership, and the step from one membership to the next.
//!
//! A step is planned first, so that its memory can be checked. It is then drafted, which can fail
//! and which no request notices, and then committed, which cannot fail. A reload drafts every pool
//! before it commits any.

mod address;
mod drains;
mod plan;

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tracing::{info, warn};

use self::address::AddressChange;
use self::drains::AbsentDrains;
pub use self::plan::{Build, Plan};
use super::pool::{Live, Peer};
use super::prober::Prober;
use super::{Backend, Seat, Snapshot};
use crate::balance::{Health, Probed};
use crate::clock::Time;
use crate::config;
use crate::placement::{Member, Placement};
use crate::upstream::dns::Answers;
use crate::upstream::{Target, Transport};

/// How long a change waits for its newcomers' first probes, so that keys do not go elsewhere meanwhile.
const ADMISSION: Duration = Duration::from_millis(500);

/// Far longer than a worker reads one snapshot.
const LAST_PICK: Duration = Duration::from_millis(100);

/// Everything that decides a pool's members.
#[derive(Clone)]
pub struct Inputs {
    pub config: Arc<config::Pool>,
    pub transport: Arc<Transport>,
    pub answers: Answers,
    /// Drained through the API.
    pub drained: HashSet<String>,
}

pub struct Roster {
    pub inputs: Inputs,
    pub live: Arc<Live>,
    /// The backends as placed: a drained one has weight 0.
    backends: Vec<config::Backend>,
    /// The same, as the placement was given them.
    members: Arc<[Member]>,
    pub absent_drains: AbsentDrains,
    /// Includes backends that have left with requests still open, whose counts go on if they return.
    known: HashMap<String, Weak<Backend>>,
    probers: HashMap<String, Rc<Prober>>,
}

pub struct Draft {
    name: String,
    roster: Roster,
    seats: Vec<Seat>,
    targets: Vec<Arc<Target>>,
    placement: Arc<Placement>,
    /// The backends that were not in the pool before.
    newcomers: Vec<Arc<Backend>>,
}

impl Draft {
    pub async fn new(name: &str, plan: Plan, old: Option<&Roster>) -> Result<Self, String> {
        let Plan { inputs, backends, absent_drains, build } = plan;
        let members = build.members.clone();
        let placement = build.place().await?;
        let live = match old {
            Some(old) => old.live.clone(),
            None => {
                let nobody = inputs.config.place(&[]).map_err(|error| error.to_string())?;
                let snapshot = Snapshot::new(Vec::new(), nobody.into(), inputs.config.rules());
                Live::new(snapshot, inputs.config.clone())
            }
        };
        let mut known = old.map(|old| old.known.clone()).unwrap_or_default();
        known.retain(|_, backend| backend.strong_count() > 0);
        let present: HashSet<&str> =
            old.iter().flat_map(|old| &old.backends).map(config::Backend::name).collect();

        let (mut seats, mut targets, mut probers) = (Vec::new(), Vec::new(), HashMap::new());
        let mut newcomers = Vec::new();
        for settings in &backends {
            let target = Target::new(
                settings.address.clone(),
                inputs.answers.ips(&settings.address.host),
                inputs.transport.clone(),
            );
            let probed =
                if inputs.config.health_check.is_some() { Probed::Pending } else { Probed::Up };
            let health = || Health::new(probed, present.is_empty());
            let backend = known.get(settings.name()).and_then(Weak::upgrade).unwrap_or_else(|| {
                Backend::new(
                    settings.name().to_owned(),
                    Peer::new(name, &live, target.clone()),
                    health(),
                )
            });
            if !present.contains(settings.name()) {
                backend.health(|earlier| earlier.start_over(health()));
                newcomers.push(backend.clone());
                backend.peer.target.store(target.clone());
                known.insert(backend.name.clone(), Arc::downgrade(&backend));
                if let Some(check) = &*inputs.config.health_check {
                    probers.insert(
                        backend.name.clone(),
                        Rc::new(Prober::start(backend.clone(), check.clone(), live.clone())),
                    );
                }
            } else if let Some(prober) = old.and_then(|old| old.probers.get(settings.name())) {
                probers.insert(backend.name.clone(), prober.clone());
            }
            seats.push(Seat {
                backend,
                weight: *settings.weight,
                max_in_flight: settings.max_in_flight.map(|max| *max),
            });
            targets.push(target);
        }
        Ok(Self {
            name: name.to_owned(),
            roster: Roster { inputs, live, backends, members, absent_drains, known, probers },
            seats,
            targets,
            placement,
            newcomers,
        })
    }

    /// Waits until the newcomers of these drafts are probed, but not for one that hangs.
    pub async fn admit(drafts: &[Self]) {
        let deadline = Time::now() + ADMISSION;
        for backend in drafts.iter().flat_map(|draft| &draft.newcomers) {
            while backend.health(|health| health.probed == Probed::Pending) {
                if Time::now() >= deadline {
                    return;
                }
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        }
    }

    pub fn commit(self, old: Option<&Roster>) -> Roster {
        let Self { name, mut roster, seats, targets, placement, .. } = self;
        let (now, config) = (Time::now(), roster.inputs.config.clone());
        let mut empty = Vec::new();
        for (place, (Seat { backend, .. }, target)) in seats.iter().zip(targets).enumerate() {
            if !backend.peer.target.load().is_same(&target) {
                let change = AddressChange::between(&backend.peer.target.load(), &target);
                backend.peer.target.store(target);
                match change {
                    AddressChange::None => {}
                    AddressChange::Resolved if backend.health(|health| health.is_founding()) => {
                        backend.health(|health| health.new_address(false, now));
                    }
                    // The warm-up of its joining may have run out while it could serve nothing.
                    AddressChange::Resolved => empty.push(place),
                    AddressChange::Replaced => {
                        info!(pool = name, backend = backend.name, "backend has a new address");
                        empty.push(place);
                    }
                }
                if change != AddressChange::None {
                    // The prober that is started in its place probes at once.
                    roster.probers.remove(&backend.name);
                }
            }
            if config.ejection.is_none() {
                backend.health(|health| health.pardon(now));
            }
            match &*config.health_check {
                Some(check)
                    if roster
                        .probers
                        .get(&backend.name)
                        .is_some_and(|prober| prober.check == *check) => {}
                Some(check) => {
                    let prober = Prober::start(backend.clone(), check.clone(), roster.live.clone());
                    roster.probers.insert(backend.name.clone(), Rc::new(prober));
                }
                None => {
                    roster.probers.remove(&backend.name);
                    backend.health(|health| health.assume_up(now));
                }
            }
        }
        roster.live.config.store(config.clone());
        let earlier = old.map_or(&config, |old| &old.inputs.config);
        roster.live.recipients.update(&seats, earlier, &config, now);
        let next = roster.live.snapshot.load().next(seats, placement, config.rules(), now);
        next.note_new_addresses(&empty, now);
        retire(roster.live.snapshot.swap(next.into()));
        if let Some(old) = old {
            log_change(&name, old, &roster);
        }
        roster
    }
}

/// Outlasts the picks that still read a replaced snapshot, so that no worker has to free its tables.
pub fn retire(snapshot: Arc<Snapshot>) {
    if Arc::strong_count(&snapshot) > 1 {
        tokio::task::spawn_local(async move {
            tokio::time::sleep(LAST_PICK).await;
            drop(snapshot);
        });
    }
}

fn log_change(pool: &str, old: &Roster, new: &Roster) {
    fn weights(roster: &Roster) -> HashMap<&str, u32> {
        roster.backends.iter().map(|backend| (backend.name(), *backend.weight)).collect()
    }
    let (before, after) = (weights(old), weights(new));
    for backend in
        old.backends.iter().map(config::Backend::name).filter(|name| !after.contains_key(name))
    {
        info!(pool, backend, "backend left");
    }
    for (backend, weight) in new.backends.iter().map(|backend| (backend.name(), *backend.weight)) {
        match before.get(backend) {
            None => info!(pool, backend, weight, "backend joined"),
            Some(&was) if was == weight => {}
            Some(_) if weight == 0 => info!(pool, backend, "backend is draining"),
            Some(_) => info!(pool, backend, weight, "backend has a new weight"),
        }
    }
    if old.inputs.config.policy == new.inputs.config.policy
        && new.inputs.config.upsets_jump(&old.backends, &new.backends)
    {
        warn!(
            pool,
            "under jump this change is not at the end of the list, so it moves keys needlessly"
        );
    }
}
