//! What a change of a backend's target means for its keys and its health.

use crate::upstream::Target;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressChange {
    /// It is still the same cache, perhaps with other transport settings or one more IP.
    None,
    /// Its host name has resolved for the first time, so its failures so far say nothing about it.
    Resolved,
    /// No socket address is left of those that it had, so it is another cache, and an empty one.
    Replaced,
}

impl AddressChange {
    pub fn between(old: &Target, new: &Target) -> Self {
        if old.ips.is_empty() {
            if new.ips.is_empty() { Self::None } else { Self::Resolved }
        } else if old.address.port == new.address.port
            && old.ips.iter().any(|ip| new.ips.contains(ip))
        {
            Self::None
        } else {
            Self::Replaced
        }
    }
}
