//! What the reports read from a pool's snapshot.
//!
//! A report is written as slowly as its client reads. It keeps these views and not the snapshot,
//! whose tables may be large and long since replaced.

use crate::clock::Time;
use crate::fleet::{Pool, Seat, Snapshot};

pub struct PoolView {
    pub fingerprint: String,
    pub imbalance: f64,
    pub is_failing_open: bool,
    pub backends: Vec<BackendView>,
}

pub struct BackendView {
    pub seat: Seat,
    /// `None` if nothing limits it.
    pub cap: Option<u32>,
    pub share: f64,
    pub warm_up: Option<f64>,
}

impl PoolView {
    pub fn new(pool: &Pool, snapshot: &Snapshot, now: Time) -> Self {
        let mut bound = snapshot.bound(now);
        let places = 0..snapshot.seats.len();
        Self {
            fingerprint: pool.config.fingerprint(&snapshot.placement),
            imbalance: bound.imbalance(),
            is_failing_open: bound.is_failing_open(),
            backends: places
                .map(|place| BackendView::new(snapshot, place, |seat| bound.cap(seat), now))
                .collect(),
        }
    }
}

impl BackendView {
    pub fn new(
        snapshot: &Snapshot,
        place: usize,
        cap: impl FnOnce(&Seat) -> Option<u32>,
        now: Time,
    ) -> Self {
        let seat = snapshot.seats[place].clone();
        Self {
            cap: cap(&seat),
            share: snapshot.placement.shares()[place],
            warm_up: snapshot.warm_up_progress(place, now),
            seat,
        }
    }
}
