//! The purges that one backend is owed, and whether its keys are withheld for them.
//!
//! It has no socket and no clock. `P` is whatever the caller keeps of each purge.

use std::collections::VecDeque;
use std::time::Duration;

use crate::clock::Time;

/// The longest that keys are withheld from a backend that answers.
pub const MAX_WITHHELD: Duration = Duration::from_secs(30);

/// The most memory that one backend's purges may take. Backends that are owed the same purge share it.
pub const MAX_BYTES: usize = 64 << 20;

/// After its keys have been given back, a purge that a backend still fails is tried for this long.
const MAX_OVERDUE: Duration = Duration::from_secs(600);

/// A purge that a backend has failed this often, while it took others, no longer holds those up.
const STRIKES: u8 = 3;

pub struct Entry<P> {
    /// Entries are replayed in the order of their numbers.
    pub number: u64,
    pub bytes: usize,
    pub purge: P,
    /// Its failures that seem to be its own doing, and not the backend's.
    strikes: u8,
}

impl<P> Entry<P> {
    pub fn new(number: u64, bytes: usize, purge: P) -> Self {
        Self { number, bytes, purge, strikes: 0 }
    }
}

pub struct Backlog<P> {
    queue: VecDeque<Entry<P>>,
    bytes: usize,
    /// Since when the backend has been answering requests, although it is still owed purges.
    answers_since: Option<Time>,
    /// When withholding was given up. It resumes once the backend is up to date, or has been away.
    overdue_since: Option<Time>,
    /// Purges were dropped for want of room, and the backend has not been up to date since.
    has_overflowed: bool,
    /// It has settled a purge while it was owed another.
    takes_others: bool,
    /// Purges that were dropped unsettled since the cache was last said to be empty.
    lost: u64,
}

impl<P> Default for Backlog<P> {
    fn default() -> Self {
        Self {
            queue: VecDeque::new(),
            bytes: 0,
            answers_since: None,
            overdue_since: None,
            has_overflowed: false,
            takes_others: false,
            lost: 0,
        }
    }
}

impl<P> Backlog<P> {
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn first(&self) -> Option<&Entry<P>> {
        self.queue.front()
    }

    /// The purge to try right after the first has failed again, if the first is at fault itself. The
    /// first is always tried before it, so a backend that recovers still gets them in their order.
    pub fn first_behind_the_failing(&self) -> Option<&Entry<P>> {
        let is_failing = |entry: &Entry<P>| entry.strikes >= STRIKES;
        self.first().filter(|first| is_failing(first))?;
        self.queue.iter().find(|entry| !is_failing(entry))
    }

    pub fn lost(&self) -> u64 {
        self.lost
    }

    pub fn withholds(&self) -> bool {
        !self.queue.is_empty() && self.overdue_since.is_none()
    }

    /// Whether the backend gets keys although it may hold objects that were purged.
    pub fn may_be_stale(&self) -> bool {
        self.lost > 0 || (!self.queue.is_empty() && self.overdue_since.is_some())
    }

    /// When `tick` will give up withholding, unless something changes first.
    pub fn deadline(&self) -> Option<Time> {
        self.answers_since.filter(|_| self.withholds()).map(|since| since + MAX_WITHHELD)
    }

    /// Past `limit` entries or `MAX_BYTES` the oldest go, whose objects are likeliest to have expired.
    pub fn add(&mut self, entry: Entry<P>, limit: usize, now: Time) {
        // Deliveries fail in any order, but seldom far from that of their purges.
        let before = self.queue.iter().rposition(|other| other.number < entry.number);
        self.bytes += entry.bytes;
        self.queue.insert(before.map_or(0, |place| place + 1), entry);
        while self.queue.len() > limit || self.bytes > MAX_BYTES {
            self.remove(0);
            self.lost += 1;
            self.has_overflowed = true;
            self.overdue_since.get_or_insert(now);
        }
    }

    /// The backend has settled the purge with this number, which need not have been owed.
    pub fn settled(&mut self, number: u64) {
        if self.first().is_some_and(|first| first.number == number) {
            self.remove(0);
        } else if let Some(place) = self.place_behind_earlier_ones(number) {
            self.remove(place);
        }
        self.takes_others = true;
        if self.queue.is_empty() {
            *self = Self { lost: self.lost, ..Self::default() };
        }
    }

    /// The backend has failed this purge again: with a 503, or else by not answering.
    pub fn failed(&mut self, number: u64, was_answered: bool, now: Time) {
        let Some(answers_since) = self.answers_since else { return };
        let Some(place) = self.queue.iter().position(|entry| entry.number == number) else {
            return;
        };
        // A backend that says 503 to every purge is not ready for any.
        if self.takes_others || !was_answered {
            self.queue[place].strikes = self.queue[place].strikes.saturating_add(1);
        }
        match self.overdue_since.map(|since| now.since(since.max(answers_since))) {
            None => {}
            // The order no longer protects anything, so each purge gets its turn.
            Some(overdue) if overdue < MAX_OVERDUE => self.queue.rotate_left(place + 1),
            Some(_) => {
                self.remove(place);
                self.lost += 1;
            }
        }
    }

    /// The backend has answered something that was sent at this time.
    pub fn answered(&mut self, asked_at: Time) {
        if !self.queue.is_empty() {
            self.answers_since.get_or_insert(asked_at);
        }
    }

    /// The backend answers nothing, so withholding its keys costs nothing.
    pub fn unreachable(&mut self) {
        self.answers_since = None;
        if !self.has_overflowed {
            self.overdue_since = None;
        }
    }

    pub fn tick(&mut self, now: Time) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.overdue_since = Some(now);
        }
    }

    /// Earlier purges may have been added while this one was being replayed.
    fn place_behind_earlier_ones(&self, number: u64) -> Option<usize> {
        let is_newer_than_all = self.queue.back().is_none_or(|last| last.number < number);
        if is_newer_than_all {
            return None;
        }
        self.queue.iter().position(|entry| entry.number == number)
    }

    fn remove(&mut self, place: usize) {
        self.bytes -= self.queue.remove(place).map_or(0, |entry| entry.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    fn owing(numbers: impl IntoIterator<Item = u64>, limit: usize, bytes: usize) -> Backlog<()> {
        let mut backlog = Backlog::default();
        for number in numbers {
            backlog.add(Entry::new(number, bytes, ()), limit, at(0));
        }
        backlog
    }

    fn replay(backlog: &mut Backlog<()>) -> Vec<u64> {
        let next = || {
            let number = backlog.first()?.number;
            backlog.settled(number);
            Some(number)
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn purges_are_replayed_in_the_order_of_their_arrival_whenever_they_failed() {
        let mut rng = fastrand::Rng::with_seed(11);
        for count in 1..40 {
            let mut numbers: Vec<u64> = (0..count).collect();
            rng.shuffle(&mut numbers);
            let mut backlog = owing(numbers, 100, 10);
            assert!(backlog.withholds());
            assert_eq!(replay(&mut backlog), Vec::from_iter(0..count));
            assert!(!backlog.withholds() && !backlog.may_be_stale());
            assert_eq!(backlog.bytes, 0);
        }
    }

    #[test]
    fn a_purge_is_settled_even_if_an_earlier_one_got_ahead_of_it_meanwhile() {
        let mut backlog = owing([5, 7, 3], 100, 10);
        backlog.settled(5);
        backlog.settled(9);
        assert_eq!(replay(&mut backlog), [3, 7]);
    }

    #[test]
    fn keys_are_withheld_for_as_long_as_nothing_answers_and_thirty_seconds_more() {
        let mut backlog = owing([1, 2], 100, 10);
        backlog.answered(at(0));
        backlog.unreachable();
        backlog.tick(at(5000));
        backlog.answered(at(5000));
        backlog.answered(at(5020));
        backlog.settled(1);
        backlog.tick(at(5029));
        assert!(backlog.withholds() && !backlog.may_be_stale());
        backlog.tick(at(5030));
        assert!(!backlog.withholds() && backlog.may_be_stale());
        backlog.settled(2);
        assert!(!backlog.may_be_stale());
    }

    #[test]
    fn past_either_limit_the_newest_are_kept_and_the_cache_stays_suspect() {
        for (limit, bytes) in [(4, 10), (100, MAX_BYTES / 4)] {
            assert!(owing(0..4, limit, bytes).withholds());
            let mut backlog = owing(0..6, limit, bytes);
            assert!(!backlog.withholds());
            assert_eq!(replay(&mut backlog), [2, 3, 4, 5]);
            assert_eq!((backlog.lost(), backlog.may_be_stale()), (2, true));
        }
        assert_eq!(owing([1], 0, 10).lost(), 1);
    }

    #[test]
    fn a_purge_that_keeps_failing_holds_up_the_others_only_while_keys_are_withheld() {
        let mut backlog = owing([1, 2], 100, 10);
        backlog.answered(at(0));
        backlog.failed(1, true, at(29));
        assert_eq!(backlog.first().unwrap().number, 1);
        backlog.tick(at(30));
        backlog.failed(1, true, at(30));
        assert_eq!(backlog.first().unwrap().number, 2);
        backlog.settled(2);
        backlog.failed(1, true, at(629));
        assert_eq!((backlog.len(), backlog.lost()), (1, 0));
        backlog.failed(1, true, at(630));
        assert_eq!((backlog.len(), backlog.lost()), (0, 1));
    }

    #[test]
    fn only_a_purge_that_is_at_fault_itself_is_passed() {
        let behind = |backlog: &mut Backlog<()>, was_answered| {
            (0..STRIKES).for_each(|_| backlog.failed(1, was_answered, at(1)));
            backlog.first_behind_the_failing().map(|entry| entry.number)
        };
        let mut backlog = owing([1, 2], 100, 10);
        assert_eq!(behind(&mut backlog, false), None, "the backend answers nothing");
        backlog.answered(at(0));
        assert_eq!(behind(&mut backlog, true), None, "it may say 503 to every purge");
        backlog.settled(3);
        assert_eq!(behind(&mut backlog, true), Some(2));
        assert_eq!(replay(&mut backlog), [1, 2]);

        let mut backlog = owing([1, 2], 100, 10);
        backlog.answered(at(0));
        assert_eq!(behind(&mut backlog, false), Some(2));
    }

    #[test]
    fn an_outage_withholds_the_keys_again_unless_purges_were_dropped_for_want_of_room() {
        for (limit, is_withheld) in [(2, true), (1, false)] {
            let mut backlog = owing([1, 2], limit, 10);
            backlog.answered(at(0));
            backlog.tick(at(30));
            backlog.unreachable();
            assert_eq!(backlog.withholds(), is_withheld);
        }
    }

    #[test]
    fn a_backend_that_takes_no_purge_loses_its_keys_once_and_not_again_and_again() {
        let mut backlog = Backlog::default();
        let mut seconds_withheld = 0;
        for second in 0..5000 {
            if second % 700 == 0 {
                backlog.add(Entry::new(second, 10, ()), 100, at(second));
            }
            backlog.answered(at(second));
            backlog.tick(at(second));
            backlog.failed(backlog.first().map_or(0, |first| first.number), true, at(second));
            seconds_withheld += u64::from(backlog.withholds());
        }
        assert_eq!(seconds_withheld, 30);

        // Once it takes one, it is protected as before.
        replay(&mut backlog);
        backlog.settled(6000);
        backlog.add(Entry::new(6001, 10, ()), 100, at(6001));
        assert!(backlog.withholds());
    }
}
