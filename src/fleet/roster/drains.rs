//! Keeps a drain by the API while its backend is out of DNS.
//!
//! A cache that is drained to be restarted drops out of DNS meanwhile, and must not come back serving.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::clock::Time;

/// Longer than a restart takes. A target that returns later is taken for a new backend.
const MEMORY: Duration = Duration::from_secs(600);

/// Drained backends that have left DNS, with the time at which each left.
#[derive(Clone, Default)]
pub struct AbsentDrains(HashMap<String, Time>);

impl AbsentDrains {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Says whether a drain was being kept for this backend.
    pub fn cancel(&mut self, name: &str, now: Time) -> bool {
        self.0.remove(name).is_some_and(|left| now.since(left) <= MEMORY)
    }

    /// Brings `drained` in line with a new membership: those that have left come out of it, and
    /// those that are back in time go in again. Only a backend that DNS gave is remembered.
    pub fn update(
        &mut self,
        drained: &mut HashSet<String>,
        is_member: impl Fn(&str) -> bool,
        was_discovered: impl Fn(&str) -> bool,
        now: Time,
    ) {
        self.0.retain(|_, left| now.since(*left) <= MEMORY);
        drained.extend(self.0.extract_if(|name, _| is_member(name)).map(|(name, _)| name));
        let left = drained.extract_if(|name| !is_member(name));
        self.0.extend(left.filter(|name| was_discovered(name)).map(|name| (name, now)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_drained_on_return(was_discovered: bool, seconds: u64) -> bool {
        let (mut absent, mut drained) = (AbsentDrains::default(), HashSet::from(["a".to_owned()]));
        for (is_member, seconds) in [(false, 0), (false, seconds / 2), (true, seconds)] {
            let now = Time::ZERO + Duration::from_secs(seconds);
            absent.update(&mut drained, |_| is_member, |_| was_discovered, now);
        }
        drained.contains("a")
    }

    #[test]
    fn only_a_discovered_backend_s_drain_is_kept_and_for_ten_minutes() {
        assert!(is_drained_on_return(true, 600));
        assert!(!is_drained_on_return(true, 601));
        assert!(!is_drained_on_return(false, 1));
    }
}
