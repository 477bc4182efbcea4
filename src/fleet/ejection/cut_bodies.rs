//! Ejects a backend that sends the heads of its responses and breaks off their bodies.
//!
//! A healthy cache does that too when its origin breaks off a body that it is streaming. But that
//! is either about one path, or it happens to every cache of the pool. So cut bodies count only
//! over several paths, and only while the other backends complete theirs.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::Suspect;
use crate::clock::{LastTime, Time};
use crate::fleet::Backend;
use crate::upstream::Failure;

/// However low `ejection.failures` is, it takes cuts on this many paths.
const MIN_PATHS: usize = 3;

/// A verdict waits this long, so that a fault of the origin can show on the other backends too.
const VERDICT_DELAY: Duration = Duration::from_millis(500);

/// A backend that has cut a body this recently does not speak for the origin's health.
const RECENT: Duration = Duration::from_secs(10);

/// How a backend's response bodies have ended.
#[derive(Default)]
pub struct Bodies {
    /// When the last was complete.
    completed_at: LastTime,
    /// Whether `cuts` has a run, so that a complete body seldom needs the lock.
    has_run: AtomicBool,
    cuts: Mutex<Cuts>,
}

#[derive(Default)]
struct Cuts {
    last_at: Option<Time>,
    run: Option<Run>,
}

/// The cuts since the last complete body.
struct Run {
    first_at: Time,
    /// Different from each other, and no more than it takes.
    paths: Vec<u64>,
    awaits_verdict: bool,
}

impl Bodies {
    #[inline]
    pub fn completed(&self, now: Time) {
        self.completed_at.set(now);
        if self.has_run.load(Relaxed) {
            self.end_run();
        }
    }

    #[cold]
    fn end_run(&self) {
        let mut cuts = self.cuts();
        cuts.run = None;
        self.has_run.store(false, Relaxed);
    }

    /// Records a cut in a response whose head came at `began`. Says whether a verdict is now due.
    fn cut(&self, path: u64, began: Time, paths_needed: usize, now: Time) -> bool {
        let mut cuts = self.cuts();
        cuts.last_at = Some(now);
        self.has_run.store(true, Relaxed);
        let run = cuts.run.get_or_insert_with(|| Run {
            first_at: now,
            paths: Vec::new(),
            awaits_verdict: false,
        });
        if run.paths.len() < paths_needed && !run.paths.contains(&path) {
            run.paths.push(path);
        }
        // A restart, or the end of a shared connection, cuts many bodies at once and is then over.
        let goes_on = began > run.first_at;
        let is_due = run.paths.len() >= paths_needed && goes_on && !run.awaits_verdict;
        run.awaits_verdict |= is_due;
        is_due
    }

    /// When the run that awaited a verdict began, unless a complete body has ended it.
    fn take_due_run(&self) -> Option<Time> {
        let mut cuts = self.cuts();
        let run = cuts.run.as_mut().filter(|run| run.awaits_verdict)?;
        run.awaits_verdict = false;
        Some(run.first_at)
    }

    fn cuts(&self) -> MutexGuard<'_, Cuts> {
        self.cuts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// `path` identifies the request's path, and `began` is when the response's head came.
pub fn body_was_cut(backend: &Arc<Backend>, path: u64, began: Time, failure: &Failure) {
    let Some(suspect) = Suspect::new(backend) else { return };
    let paths = MIN_PATHS.max(suspect.rule.failures as usize);
    if !backend.peer.bodies.cut(path, began, paths, Time::now()) {
        return;
    }
    let reason = format!(
        "it broke off its bodies on {paths} paths in a row, while others completed theirs; \
         the last: {failure}"
    );
    tokio::task::spawn_local(async move {
        tokio::time::sleep(VERDICT_DELAY).await;
        let (bodies, now) = (&suspect.backend.peer.bodies, Time::now());
        let Some(since) = bodies.take_due_run() else { return };
        let others = suspect.others(now);
        if others_are_sound(others.iter().map(|other| &other.peer.bodies), since, now)
            && suspect.eject(reason).is_some()
        {
            bodies.end_run();
        }
    });
}

/// Whether some have completed a body `since` then without cutting any lately, and no more have cut one.
fn others_are_sound<'a>(others: impl Iterator<Item = &'a Bodies>, since: Time, now: Time) -> bool {
    let (mut sound, mut cutting) = (0, 0);
    for bodies in others {
        if bodies.cuts().last_at.is_some_and(|at| now.since(at) < RECENT) {
            cutting += 1;
        } else if bodies.completed_at.get() + LastTime::PRECISION > since {
            sound += 1;
        }
    }
    sound > 0 && sound >= cutting
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    #[test]
    fn a_verdict_takes_enough_paths_with_no_complete_body_between_them() {
        let bodies = Bodies::default();
        let cut = |path, second| bodies.cut(path, at(second), 3, at(second));
        assert!((1..50).all(|second| !cut(second % 2, second)));
        bodies.completed(at(50));
        assert_eq!([cut(2, 51), cut(3, 52), cut(4, 53), cut(5, 54)], [false, false, true, false]);
        assert_eq!(bodies.take_due_run(), Some(at(51)));

        assert!(cut(6, 55));
        bodies.completed(at(56));
        assert_eq!(bodies.take_due_run(), None);
    }

    #[test]
    fn bodies_that_are_all_cut_by_one_event_are_no_case() {
        let bodies = Bodies::default();
        assert!((0..50).all(|path| !bodies.cut(path, at(1), 3, at(2 + path))));
    }

    #[test]
    fn the_others_must_have_completed_bodies_meanwhile_and_mostly_cut_none() {
        // For each of the others: the second of its last complete body, and of its last cut.
        let verdict = |others: &[(u64, Option<u64>)]| {
            let other = |&(completed, cut): &(u64, Option<u64>)| {
                let bodies = Bodies::default();
                bodies.completed(at(completed));
                bodies.cuts().last_at = cut.map(at);
                bodies
            };
            others_are_sound(others.iter().map(other).collect::<Vec<_>>().iter(), at(100), at(102))
        };
        assert!(verdict(&[(101, None), (5, None)]));
        assert!(verdict(&[(101, Some(60))]));
        assert!(verdict(&[(101, None), (5, Some(101))]));
        assert!(!verdict(&[]));
        assert!(!verdict(&[(99, None)]));
        assert!(!verdict(&[(101, Some(95))]));
        assert!(!verdict(&[(101, None), (101, Some(101)), (5, Some(101))]));
    }
}
