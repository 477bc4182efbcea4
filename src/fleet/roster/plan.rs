//! Who a pool's next members are, worked out before any table is built for them.

use std::cell::OnceCell;
use std::collections::HashSet;
use std::sync::Arc;

use super::drains::AbsentDrains;
use super::{Inputs, Roster};
use crate::clock::Time;
use crate::config;
use crate::placement::{Member, Placement, TableBytes};

pub struct Plan {
    pub(super) inputs: Inputs,
    /// The backends as they will be placed: a drained one has weight 0.
    pub(super) backends: Vec<config::Backend>,
    pub(super) absent_drains: AbsentDrains,
    pub build: Build,
}

/// All that the next placement depends on. Both its estimate and its making start from this.
#[derive(Clone)]
pub struct Build {
    config: Arc<config::Pool>,
    pub(super) members: Arc<[Member]>,
    earlier: Option<Arc<Placement>>,
    /// The earlier placement will do as it is.
    is_unchanged: bool,
    /// How many backends the pool grows by.
    pub growth: usize,
}

impl Plan {
    pub fn new(mut inputs: Inputs, old: Option<&Roster>) -> Self {
        let mut backends = inputs.answers.backends(&inputs.config);
        let absent_drains = carry_drains(&mut inputs, &backends, old);
        for backend in backends.iter_mut().filter(|backend| inputs.drained.contains(backend.name()))
        {
            backend.weight.0 = 0;
        }
        let config = inputs.config.clone();
        let members: Arc<[Member]> = config.members(&backends).into();
        let recipe = |config: &config::Pool| (config.scheme(), config.spread_zones);
        let build = Build {
            earlier: old.map(|old| old.live.snapshot.load().placement.clone()),
            is_unchanged: old.is_some_and(|old| {
                recipe(&old.inputs.config) == recipe(&config) && old.members == members
            }),
            growth: backends.len().saturating_sub(old.map_or(0, |old| old.backends.len())),
            config,
            members,
        };
        Self { inputs, backends, absent_drains, build }
    }
}

impl Build {
    /// The tables that [`Self::place`] would build.
    pub fn tables(&self) -> Vec<TableBytes> {
        if self.is_unchanged {
            return Vec::new();
        }
        Placement::bytes_after(self.earlier.as_deref(), self.config.scheme(), &self.members)
    }

    /// Places the members on another thread, and only if the last placement will not do.
    pub(super) async fn place(self) -> Result<Arc<Placement>, String> {
        let Self { config, members, earlier, is_unchanged, .. } = self;
        if is_unchanged && let Some(earlier) = earlier {
            return Ok(earlier);
        }
        let built =
            tokio::task::spawn_blocking(move || config.place_after(earlier.as_deref(), &members))
                .await
                .map_err(|error| error.to_string())?;
        built.map(Arc::new).map_err(|error| error.to_string())
    }
}

/// Leaves in `inputs.drained` the drains that apply to these backends, and returns those that wait.
fn carry_drains(
    inputs: &mut Inputs,
    backends: &[config::Backend],
    old: Option<&Roster>,
) -> AbsentDrains {
    let mut absent = old.map(|old| old.absent_drains.clone()).unwrap_or_default();
    if inputs.drained.is_empty() && absent.is_empty() {
        return absent;
    }
    let members: HashSet<&str> = backends.iter().map(config::Backend::name).collect();
    let listed = OnceCell::<HashSet<&str>>::new();
    let was_discovered = |name: &str| {
        let file = old.iter().flat_map(|old| &old.inputs.config.backends);
        !listed.get_or_init(|| file.map(config::Backend::name).collect()).contains(name)
    };
    absent.update(&mut inputs.drained, |name| members.contains(name), was_discovered, Time::now());
    if inputs.config.discovery.is_some() { absent } else { AbsentDrains::default() }
}
