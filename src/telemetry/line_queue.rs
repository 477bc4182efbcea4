//! The bounded queue between the threads that make a log's lines and the one that writes them.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use prometheus::IntCounter;

/// Adding a line never waits for the writer. What does not fit is dropped and counted.
///
/// The writer calls [`LineQueue::take`] in a loop. Each call also says that it is done with the
/// lines of the call before.
pub struct LineQueue {
    max_bytes: usize,
    state: Mutex<State>,
    filled: Condvar,
    emptied: Condvar,
    pub dropped: IntCounter,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    /// The writer is waiting for lines. Waking it is a system call, which is otherwise saved.
    is_awaited: bool,
    is_writing: bool,
    is_closed: bool,
}

impl LineQueue {
    pub fn new(max_bytes: usize, dropped: IntCounter) -> Self {
        Self {
            max_bytes,
            state: Mutex::default(),
            filled: Condvar::new(),
            emptied: Condvar::new(),
            dropped,
        }
    }

    /// `line` ends with a line feed.
    pub fn push(&self, line: &[u8]) {
        self.push_within(line, self.max_bytes);
    }

    /// For the one line that says why the process ends, which a full queue must not lose.
    pub fn push_last(&self, line: &[u8]) {
        self.push_within(line, usize::MAX);
    }

    fn push_within(&self, line: &[u8], max_bytes: usize) {
        let mut state = self.state();
        if state.lines.len() + line.len() > max_bytes {
            return self.dropped.inc();
        }
        state.lines.extend_from_slice(line);
        if std::mem::take(&mut state.is_awaited) {
            drop(state);
            self.filled.notify_one();
        }
    }

    /// Waits for lines and gives all that there are. `None` once the queue is closed and empty.
    pub fn take(&self) -> Option<Vec<u8>> {
        let mut state = self.state();
        state.is_writing = false;
        while state.lines.is_empty() {
            self.emptied.notify_all();
            if state.is_closed {
                return None;
            }
            state.is_awaited = true;
            state = self.filled.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        state.is_writing = true;
        Some(std::mem::take(&mut state.lines))
    }

    pub fn close(&self) {
        self.state().is_closed = true;
        self.filled.notify_one();
    }

    pub fn is_closed(&self) -> bool {
        self.state().is_closed
    }

    pub fn is_flushed(&self) -> bool {
        self.state().is_flushed()
    }

    /// Waits until the writer has dealt with every line, but no longer than `limit`.
    pub fn flush(&self, limit: Duration) {
        drop(self.emptied.wait_timeout_while(self.state(), limit, |state| !state.is_flushed()));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn is_flushed(&self) -> bool {
        self.lines.is_empty() && !self.is_writing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_drops_and_counts_whole_lines_but_not_the_last_one() {
        let queue = LineQueue::new(8, IntCounter::new("dropped", "help").unwrap());
        for line in ["one\n", "three\n", "two\n", "four\n"] {
            queue.push(line.as_bytes());
        }
        queue.push_last(b"fatal\n");
        queue.close();
        assert_eq!(queue.take().unwrap(), b"one\ntwo\nfatal\n");
        assert_eq!(queue.dropped.get(), 2);
        assert!(!queue.is_flushed());
        assert_eq!(queue.take(), None);
        assert!(queue.is_flushed());
    }
}
