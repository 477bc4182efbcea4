//! A worker's own handle on the state, so that requests write to no counter that workers share.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use arc_swap::ArcSwap;
use arc_swap::cache::Cache;

use super::{Fleet, State};

#[derive(Clone)]
pub struct LocalState(Rc<Held>);

struct Held(Arc<State>);

impl Deref for LocalState {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0.0
    }
}

pub struct StateCache {
    latest: Cache<Source, Arc<State>>,
    local: LocalState,
}

struct Source(Arc<Fleet>);

impl Deref for Source {
    type Target = ArcSwap<State>;

    fn deref(&self) -> &Self::Target {
        &self.0.state
    }
}

impl StateCache {
    pub fn new(fleet: Arc<Fleet>) -> Self {
        Self {
            local: LocalState(Held(fleet.state.load_full()).into()),
            latest: Cache::new(Source(fleet)),
        }
    }

    #[inline]
    pub fn get(&mut self) -> LocalState {
        let latest = self.latest.load();
        if !Arc::ptr_eq(latest, &self.local.0.0) {
            self.local = LocalState(Held(latest.clone()).into());
        }
        self.local.clone()
    }
}
