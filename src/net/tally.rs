//! Counts things that are under way on one thread.

use std::rc::Rc;

#[derive(Clone, Default)]
pub struct Tally(Rc<std::cell::Cell<usize>>);

/// Counts in its tally until it is dropped.
pub struct Ticket(Tally);

impl Tally {
    pub fn ticket(&self) -> Ticket {
        self.0.update(|count| count + 1);
        Ticket(self.clone())
    }

    pub fn count(&self) -> usize {
        self.0.get()
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.0.update(|count| count - 1);
    }
}
