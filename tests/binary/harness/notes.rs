//! A list that a test and its scripted peers share, to report what they saw or to cue each other.

use tokio::sync::watch;

use super::PATIENCE;

#[derive(Clone)]
pub struct Notes<T>(watch::Sender<Vec<T>>);

impl<T: Clone> Notes<T> {
    pub fn new() -> Self {
        Self(watch::Sender::new(Vec::new()))
    }

    pub fn add(&self, note: T) {
        self.0.send_modify(|notes| notes.push(note));
    }

    pub fn all(&self) -> Vec<T> {
        self.0.borrow().clone()
    }

    pub fn count(&self) -> usize {
        self.0.borrow().len()
    }

    /// Waits until there are at least `count` notes, which would show that `what` has happened.
    pub async fn reach(&self, count: usize, what: &str) {
        let mut notes = self.0.subscribe();
        let enough = notes.wait_for(|notes| notes.len() >= count);
        let reached = tokio::time::timeout(PATIENCE, enough).await.is_ok();
        assert!(reached, "gave up waiting until {what}");
    }
}
