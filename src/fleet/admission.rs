//! Runs the picks of a live pool, and keeps the time for the requests that wait for room in it.

use std::cell::RefCell;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use thread_local::ThreadLocal;
use tokio::sync::{Mutex, oneshot};
use tokio::time::{sleep, timeout};

use super::pool::{Live, Peer};
use super::{Backend, Pick, Snapshot};
use crate::balance::{self, Heat, MAX_QUEUED, Picker, Refusal, WaitEnd, Waiter};
use crate::clock::Time;

/// The end of a request wakes the first in the queue. Room also comes by a recovery or a reload, and
/// that is noticed within this time.
const QUEUE_LOOK_EVERY: Duration = Duration::from_millis(20);

type Outcome = Result<Pick, Refusal>;
type Resume = oneshot::Sender<(WaitEnd, Outcome)>;
type Lines = balance::Lines<Peer, Resume>;

/// What a new request is told.
pub enum Admission {
    Decided(Outcome),
    /// It stands in a line, and this gives the end of its wait.
    AwaitsHome(oneshot::Receiver<(WaitEnd, Outcome)>),
    /// Others are in the queue, and any room is theirs first.
    BehindTheQueue,
}

/// Those who wait for their homes, for each worker.
#[derive(Default)]
pub struct HomeLines(ThreadLocal<RefCell<WorkerLines>>);

#[derive(Default)]
struct WorkerLines {
    lines: Lines,
    is_ticking: bool,
}

/// Those who wait because every backend is at `max-in-flight`. All workers share it, so that the
/// order is that of arrival whichever worker a request came to.
#[derive(Default)]
pub struct Queue {
    length: AtomicUsize,
    /// The lock is fair. Whoever holds it is first in the queue.
    front: Mutex<()>,
}

impl Waiter for Resume {
    fn has_left(&self) -> bool {
        self.is_closed()
    }
}

impl Live {
    /// Counts the key and makes a request's first pick. `may_queue` is whether it would join the queue.
    #[inline]
    pub fn admit(
        self: &Arc<Self>,
        key: Option<&[u8]>,
        may_queue: bool,
        now: Time,
    ) -> (Admission, Heat) {
        let snapshot = self.snapshot.load();
        let picker = self.picker(&snapshot, now);
        let heat = key.map(|key| snapshot.count(key)).unwrap_or_default();
        let admission = match key {
            _ if may_queue && self.queue.length.load(Relaxed) > 0 => Admission::BehindTheQueue,
            Some(key) if snapshot.rules.spares() => self.pick_or_join_a_line(&picker, key, heat),
            _ => Admission::Decided(picker.pick(key, heat, &[])),
        };
        (admission, heat)
    }

    /// A pick that does not wait.
    pub fn pick(
        &self,
        key: Option<&[u8]>,
        heat: Heat,
        tried: &[Arc<Backend>],
        now: Time,
    ) -> Outcome {
        self.picker(&self.snapshot.load(), now).pick(key, heat, tried)
    }

    #[inline]
    pub fn picker<'a>(&'a self, snapshot: &'a Snapshot, now: Time) -> Picker<'a, Peer> {
        Picker { snapshot, paces: &self.paces, rotation: &self.rotation, now }
    }

    #[inline]
    fn pick_or_join_a_line(
        self: &Arc<Self>,
        picker: &Picker<Peer>,
        key: &[u8],
        heat: Heat,
    ) -> Admission {
        let mut own = self.home_lines.0.get_or_default().borrow_mut();
        let had_waiters = own.lines.len() > 0;
        let mut ended = None;
        let enlist = || {
            let (resume, receiver) = oneshot::channel();
            ended = Some(receiver);
            resume
        };
        let outcome = own.lines.arrive(picker, key, heat, enlist);
        if had_waiters {
            own.resume_the_ended();
        }
        let Some(ended) = ended else {
            return Admission::Decided(outcome.unwrap_or(Err(Refusal::Nobody)));
        };
        if !std::mem::replace(&mut own.is_ticking, true) {
            tokio::task::spawn_local(self.clone().tick_while_any_wait());
        }
        Admission::AwaitsHome(ended)
    }

    /// One timer serves all the requests of this worker, and wakes only those whose wait is over.
    async fn tick_while_any_wait(self: Arc<Self>) {
        loop {
            // tokio rounds a deadline up to its next millisecond.
            sleep(Lines::LOOK_EVERY / 2).await;
            let mut own = self.home_lines.0.get_or_default().borrow_mut();
            own.lines.tick(&self.picker(&self.snapshot.load(), Time::now()));
            own.resume_the_ended();
            if own.lines.len() == 0 {
                own.is_ticking = false;
                return;
            }
        }
    }
}

impl WorkerLines {
    fn resume_the_ended(&mut self) {
        for (resume, end, outcome) in self.lines.take_ended() {
            // If the client has left, the lease comes back here and is dropped.
            let _ = resume.send((end, outcome));
        }
    }
}

/// Waits at most `limit` for any backend to fall below its `max-in-flight`.
pub async fn queue_for_room(
    live: &Live,
    key: Option<&[u8]>,
    heat: Heat,
    limit: Duration,
) -> Outcome {
    struct Place<'a>(&'a AtomicUsize);

    impl Drop for Place<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, Relaxed);
        }
    }

    let Queue { length, front } = &live.queue;
    let is_too_long = length.fetch_add(1, Relaxed) >= MAX_QUEUED;
    let _place = Place(length);
    if is_too_long {
        return Err(Refusal::Full);
    }
    let look = |cx: &mut std::task::Context<'_>| {
        let snapshot = live.snapshot.load();
        snapshot.wake_at_next_release(cx.waker());
        match live.picker(&snapshot, Time::now()).pick(key, heat, &[]) {
            Err(Refusal::Full) => Poll::Pending,
            outcome => Poll::Ready(outcome),
        }
    };
    let in_turn = async {
        let _front = front.lock().await;
        loop {
            if let Ok(outcome) = timeout(QUEUE_LOOK_EVERY, poll_fn(look)).await {
                return outcome;
            }
        }
    };
    timeout(limit, in_turn).await.unwrap_or(Err(Refusal::Full))
}
