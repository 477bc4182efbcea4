//! Chooses a backend from a key's candidates, given load, health and the time.
//!
//! Nothing here knows HTTP, touches a socket or reads a clock, so the proxy and the simulator run
//! the same code. `T` is whatever the caller keeps with each backend.

mod backend;
mod bound;
mod budget;
mod health;
mod history;
mod period;
mod pick;
mod pool_load;
mod record;
mod snapshot;
mod sparing;
mod stand_in;
#[cfg(test)]
mod tests;
mod warm_up;

pub use backend::{Backend, Lease};
pub use budget::RetryBudget;
pub use health::{Ejection, Health, Probed, Strike, Suspicion, Thresholds};
pub use pick::{MAX_QUEUED, Reason, Refusal};
pub use snapshot::{Overflow, Rules, Seat, Snapshot};
pub use sparing::{Forecast, Heat, Lines, Paces, Pick, Picker, WaitEnd, Waiter};
