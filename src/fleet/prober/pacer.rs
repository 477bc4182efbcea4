//! Decides when each probe that is due may start.
//!
//! Thousands of probes at once would wait for each other, in limpet or in a host that the backends
//! share, until they all time out. So a probe needs one of a few *slots*, and the next starts when
//! it ends: probes go out no faster than they are answered, and no faster than the [`Rate`].
//!
//! A probe that takes much longer than the others must not keep its slot, or backends that hang
//! would stop the probes of the rest. It goes on as a *slow* probe, of which there can be many more.
//! If there is no room even for that, it is abandoned and made again when there is. Backends that
//! are expected to hang have slots of their own.
//!
//! Pools take turns at the slots, so a small pool never waits for a whole round of a large one.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::time::Duration;

use tokio::sync::{Mutex, Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until, timeout};

use super::rate::{ProberId, Rate};

/// Below the 128 connections that the smallest common listen queue holds.
const SLOTS: usize = 100;
const SLOTS_FOR_SLOW: usize = 20;
const MAX_SLOW: usize = 4096;
/// Probes may use one in so many of the process's descriptors. Clients may use three in four.
const DESCRIPTOR_SHARE: u64 = 8;

/// A probe keeps its slot for this many times as long as answers usually take, within the limits below.
const HOLD_FACTOR: u32 = 4;
const SHORTEST_HOLD: Duration = Duration::from_millis(20);
const LONGEST_HOLD: Duration = Duration::from_millis(250);
/// The running mean follows about this many answers.
const SMOOTHING: u32 = 16;

pub struct Pacer {
    slots: Semaphore,
    rate: RefCell<Rate>,
    slots_for_slow: Semaphore,
    slow: Semaphore,
    /// The running mean of the time that a passed probe took.
    usual: Cell<Duration>,
}

/// A pool's probes line up here, and only the first of each line waits at the pacer.
#[derive(Default)]
pub struct PoolLines {
    /// Later probes come here one at a time from `prompt`, so first probes overtake the rest.
    first: Mutex<()>,
    prompt: Mutex<()>,
    slow: Mutex<()>,
}

/// How the backend is expected to answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    /// It has not been probed yet, and is taken to be prompt.
    First,
    Prompt,
    Slow,
}

/// The right to make one probe now.
pub struct Turn<'a> {
    pacer: &'a Pacer,
    slot: SemaphorePermit<'a>,
    slow: Option<SemaphorePermit<'a>>,
    pub start: Instant,
}

impl Pacer {
    pub fn new(descriptors: u64) -> Self {
        let share = usize::try_from(descriptors / DESCRIPTOR_SHARE).unwrap_or(usize::MAX).max(8);
        let slot_count = SLOTS.min(share / 2);
        Self {
            slots: Semaphore::new(slot_count),
            rate: RefCell::new(Rate::new()),
            slots_for_slow: Semaphore::new(SLOTS_FOR_SLOW),
            slow: Semaphore::new(MAX_SLOW.min(share - slot_count)),
            // Until answers have been seen, they are not taken to be quick.
            usual: Cell::new(SHORTEST_HOLD),
        }
    }

    pub async fn turn(&self, lines: &PoolLines, pace: Pace) -> Turn<'_> {
        let _prompt = if pace == Pace::Prompt { Some(lines.prompt.lock().await) } else { None };
        let (_head, slow, slots) = match pace {
            Pace::First | Pace::Prompt => (lines.first.lock().await, None, &self.slots),
            Pace::Slow => {
                (lines.slow.lock().await, Some(acquire(&self.slow).await), &self.slots_for_slow)
            }
        };
        let slot = acquire(slots).await;
        let start = self.rate.borrow_mut().reserve(Instant::now());
        if start > Instant::now() {
            sleep_until(start).await;
        }
        Turn { pacer: self, slot, slow, start: Instant::now() }
    }

    /// Notes that a probe which began then timed out, although its backend was well.
    pub fn lost(&self, prober: ProberId, began: Instant) {
        self.rate.borrow_mut().lost(prober, began, Instant::now());
    }

    /// Whether probes have lately been lost.
    pub fn is_lossy(&self) -> bool {
        self.rate.borrow().is_lossy(Instant::now())
    }

    /// Notes how long a passed probe took.
    pub fn passed(&self, elapsed: Duration) {
        self.rate.borrow_mut().passed();
        let sample = elapsed.min(LONGEST_HOLD);
        self.usual.set((self.usual.get() * (SMOOTHING - 1) + sample) / SMOOTHING);
    }

    fn hold(&self) -> Duration {
        (self.usual.get() * HOLD_FACTOR).clamp(SHORTEST_HOLD, LONGEST_HOLD)
    }
}

impl Turn<'_> {
    /// `None` if the probe was abandoned. It should then be made again with [`Pace::Slow`].
    pub async fn run<T>(self, probe: impl Future<Output = T>) -> Option<T> {
        let Self { pacer, slot, slow, .. } = self;
        let mut probe = pin!(probe);
        if let Ok(result) = timeout(pacer.hold(), &mut probe).await {
            return Some(result);
        }
        let _slow = slow.or_else(|| pacer.slow.try_acquire().ok())?;
        drop(slot);
        Some(probe.await)
    }
}

async fn acquire(semaphore: &Semaphore) -> SemaphorePermit<'_> {
    match semaphore.acquire().await {
        Ok(permit) => permit,
        // Nothing closes the pacer's semaphores.
        Err(_) => std::future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;

    const fn ms(milliseconds: u64) -> Duration {
        Duration::from_millis(milliseconds)
    }

    /// A pacer, with a record of how many probes were under way at once.
    struct Stage {
        pacer: Pacer,
        open: Cell<usize>,
        most_open: Cell<usize>,
    }

    struct Open<'a>(&'a Stage);

    impl Drop for Open<'_> {
        fn drop(&mut self) {
            self.0.open.update(|open| open - 1);
        }
    }

    impl Stage {
        fn new(descriptors: u64) -> Self {
            Self { pacer: Pacer::new(descriptors), open: 0.into(), most_open: 0.into() }
        }

        /// Makes `count` probes that each take so long, and gives the time until the last has ended.
        async fn round(&self, lines: &PoolLines, count: usize, each: Duration) -> Duration {
            let probe = async || {
                self.open.update(|open| open + 1);
                self.most_open.update(|most| most.max(self.open.get()));
                let _open = Open(self);
                sleep(each).await;
            };
            let until_made = async |_| {
                let mut pace = Pace::Prompt;
                while self.pacer.turn(lines, pace).await.run(probe()).await.is_none() {
                    pace = Pace::Slow;
                }
                self.pacer.passed(each);
            };
            let start = Instant::now();
            tokio::task::unconstrained(join_all((0..count).map(until_made))).await;
            start.elapsed()
        }
    }

    #[tokio::test(start_paused = true)]
    async fn probes_go_out_as_fast_as_the_rate_and_their_answers_allow() {
        for (each, round) in [(ms(1), ms(2000)), (ms(50), ms(5000))] {
            let stage = Stage::new(1 << 20);
            let took = stage.round(&PoolLines::default(), 10_000, each).await;
            assert!(stage.most_open.get() <= SLOTS);
            assert!(took.abs_diff(round) < round / 10, "{took:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_small_pool_does_not_wait_for_the_round_of_a_large_one() {
        let (stage, large, small) = (Stage::new(1 << 20), <_>::default(), <_>::default());
        let (_, took) =
            tokio::join!(stage.round(&large, 10_000, ms(10)), stage.round(&small, 3, ms(10)));
        assert!(took < ms(50), "{took:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_first_probe_does_not_wait_for_the_round_of_its_pool() {
        let (stage, lines, start) = (Stage::new(1 << 20), PoolLines::default(), Instant::now());
        let newcomer = async {
            sleep(ms(1)).await;
            stage.pacer.turn(&lines, Pace::First).await.start - start
        };
        let (_, waited) = tokio::join!(stage.round(&lines, 4000, ms(50)), newcomer);
        assert!(waited < ms(100), "{waited:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn backends_that_hang_use_few_descriptors_and_do_not_stop_the_probes_of_others() {
        let (stage, lines) = (Stage::new(1024), PoolLines::default());
        let healthy = async {
            sleep(ms(1)).await;
            stage.round(&lines, 100, ms(1)).await
        };
        let (_, took) = tokio::join!(stage.round(&lines, 1000, ms(60_000)), healthy);
        assert!(took < ms(2000), "{took:?}");
        assert_eq!(stage.most_open.get(), 1024 / 8);
    }
}
