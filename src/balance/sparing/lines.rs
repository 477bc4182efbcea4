//! The requests of one worker that wait for room in one pool.
//!
//! Requests that wait for the same backend stand in one line, in the order of their arrival. Only
//! the first of each line is looked at, so a thousand that wait cost little more than one.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use super::super::{Overflow, Refusal, Seat};
use super::{Heat, Look, Pick, Picker};
use crate::clock::Time;

/// How often the caller must `tick` while anybody waits.
pub(super) const LOOK_EVERY: Duration = Duration::from_millis(1);

/// Past this many, a request overflows without waiting.
const MAX_WAITING: usize = 4096;

/// Whatever the caller needs to resume a request.
pub trait Waiter {
    /// Whether its client has gone.
    fn has_left(&self) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WaitEnd {
    Room,
    /// No room came, and the request went on along its candidates.
    Overflow,
    /// No backend could take it.
    Refused,
    Left,
}

/// A wait that is over, with its outcome.
pub type Ended<T, W> = (W, WaitEnd, Result<Pick<T>, Refusal>);

/// After `arrive` or `tick`, resume the requests that `take_ended` gives.
pub struct Lines<T, W> {
    lines: BTreeMap<Line, VecDeque<Waiting<W>>>,
    waiting: usize,
    ended: Vec<Ended<T, W>>,
}

/// The address of the backend that the line is for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Line(usize);

struct Waiting<W> {
    waiter: W,
    key: Box<[u8]>,
    since: Time,
    until: Time,
}

impl WaitEnd {
    pub const ALL: [Self; 4] = [Self::Room, Self::Overflow, Self::Refused, Self::Left];

    pub fn label(self) -> &'static str {
        match self {
            Self::Room => "room",
            Self::Overflow => "overflow",
            Self::Refused => "refused",
            Self::Left => "left",
        }
    }
}

impl Line {
    fn of<T>(home: &Seat<T>) -> Self {
        Self(Arc::as_ptr(&home.backend).addr())
    }
}

impl<T, W> Default for Lines<T, W> {
    fn default() -> Self {
        Self { lines: BTreeMap::new(), waiting: 0, ended: Vec::new() }
    }
}

impl<T, W: Waiter> Lines<T, W> {
    pub const LOOK_EVERY: Duration = LOOK_EVERY;

    #[inline]
    pub fn len(&self) -> usize {
        self.waiting
    }

    /// The first pick of a request. `None` means that it waits, as what `enlist` gave.
    #[inline]
    pub fn arrive(
        &mut self,
        picker: &Picker<T>,
        key: &[u8],
        heat: Heat,
        enlist: impl FnOnce() -> W,
    ) -> Option<Result<Pick<T>, Refusal>> {
        if self.waiting > 0 {
            self.let_earlier_ones_go_first(picker, key);
        }
        let Overflow::Sparing { max_wait } = picker.snapshot.rules.overflow else {
            return Some(picker.walk(Some(key), &[]));
        };
        match picker.lease_within_reach(key, heat, &[]) {
            Ok(pick) => return Some(Ok(pick)),
            Err(Some(home)) if self.waiting < MAX_WAITING => {
                let patience = picker.patience(home, heat, picker.paces.own(), max_wait);
                if !patience.is_zero() {
                    let (since, until) = (picker.now, picker.now + patience);
                    let waiting = Waiting { waiter: enlist(), key: key.into(), since, until };
                    self.join(Line::of(home), waiting);
                    return None;
                }
            }
            Err(_) => {}
        }
        Some(picker.walk(Some(key), &[]))
    }

    pub fn tick(&mut self, picker: &Picker<T>) {
        let mut after = Unbounded;
        while let Some((&line, _)) = self.lines.range((after, Unbounded)).next() {
            self.serve(line, picker);
            after = Excluded(line);
        }
    }

    #[inline]
    pub fn take_ended(&mut self) -> impl Iterator<Item = Ended<T, W>> {
        self.ended.drain(..)
    }

    /// Room that has come since the last tick belongs to those who have been waiting for it.
    #[inline(never)]
    fn let_earlier_ones_go_first(&mut self, picker: &Picker<T>, key: &[u8]) {
        let no_lease = |_: &mut _, _: &_| None::<()>;
        if let Look::Full(home) = picker.look(key, Heat::default(), &[], Default::default, no_lease)
        {
            self.serve(Line::of(home), picker);
        }
    }

    fn join(&mut self, line: Line, waiting: Waiting<W>) {
        let queue = self.lines.entry(line).or_default();
        // Only one that comes from another line has anybody to go ahead of.
        queue.insert(queue.partition_point(|other| other.since <= waiting.since), waiting);
        self.waiting += 1;
    }

    /// Ends the waits at the front of a line, up to the first that must go on.
    fn serve(&mut self, line: Line, picker: &Picker<T>) {
        while let Some(first) = self.lines.get(&line).and_then(VecDeque::front) {
            let step = first.step(picker);
            if matches!(step, Step::Stay(stays_in) if stays_in == line) {
                return;
            }
            let Some(first) = self.pop(line) else { return };
            match step {
                // A failure or a reload has given it another home.
                Step::Stay(other) => self.join(other, first),
                Step::End(end, outcome) => self.ended.push((first.waiter, end, outcome)),
            }
        }
    }

    fn pop(&mut self, line: Line) -> Option<Waiting<W>> {
        let queue = self.lines.get_mut(&line)?;
        let first = queue.pop_front()?;
        if queue.is_empty() {
            self.lines.remove(&line);
        }
        self.waiting -= 1;
        Some(first)
    }
}

enum Step<T> {
    Stay(Line),
    End(WaitEnd, Result<Pick<T>, Refusal>),
}

impl<W: Waiter> Waiting<W> {
    fn step<T>(&self, picker: &Picker<T>) -> Step<T> {
        if self.waiter.has_left() {
            return Step::End(WaitEnd::Left, Err(Refusal::Nobody));
        }
        match picker.lease_within_reach(&self.key, Heat::default(), &[]) {
            Ok(pick) => return Step::End(WaitEnd::Room, Ok(pick)),
            Err(Some(home)) if picker.now >= self.until => {
                home.backend.pace.waited_out(self.since, picker.now)
            }
            Err(Some(home))
                if picker.snapshot.rules.spares() && !picker.is_no_use_waiting(home) =>
            {
                return Step::Stay(Line::of(home));
            }
            Err(_) => {}
        }
        let outcome = picker.walk(Some(&self.key), &[]);
        Step::End(if outcome.is_ok() { WaitEnd::Overflow } else { WaitEnd::Refused }, outcome)
    }
}
