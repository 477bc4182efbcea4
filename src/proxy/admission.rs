//! The two ways in which a request may have to wait for its first pick in a pool: for room
//! on its home under `overflow: sparing`, and for room anywhere under `timeouts.queue`.

use std::future::{pending, poll_fn};

use super::record::milliseconds;
use super::request::Arrival;
use crate::balance::{Heat, Refusal, WaitEnd};
use crate::clock::Time;
use crate::fleet::{self, Admission, Pick, Pool};
use crate::upstream::{ClientFault, Upload};

/// Counts a wait when it is dropped, which without `end` means that the client has left.
struct Wait<'a> {
    pool: &'a Pool,
    arrival: &'a Arrival,
    since: Time,
    end: WaitEnd,
}

#[cold]
pub async fn wait(
    admission: Admission,
    pool: &Pool,
    key: Option<&[u8]>,
    heat: Heat,
    arrival: &Arrival,
) -> Result<Pick, Refusal> {
    pool.live.counters.local().waits_begun.add(1);
    let mut wait = Wait { pool, arrival, since: Time::now(), end: WaitEnd::Left };
    let full = (WaitEnd::Refused, Err(Refusal::Full));
    let (mut end, mut outcome) = match admission {
        Admission::AwaitsHome(ended) => ended.await.unwrap_or(full),
        Admission::Decided(_) | Admission::BehindTheQueue => full,
    };
    let limit = pool.config.timeouts.queue.0.saturating_sub(Time::now().since(wait.since));
    if matches!(outcome, Err(Refusal::Full)) && !limit.is_zero() {
        outcome = fleet::queue_for_room(&pool.live, key, heat, limit).await;
        end = if outcome.is_ok() { WaitEnd::Room } else { WaitEnd::Refused };
    }
    wait.end = end;
    outcome
}

/// Reads a small body ahead while its request waits, and ends only if that body breaks off. On HTTP/1,
/// a client's close cannot be seen until its body has been read.
pub async fn read_ahead(upload: &mut Upload) -> ClientFault {
    while upload.will_be_kept() {
        match poll_fn(|cx| upload.poll_data(cx)).await {
            Ok(Some(_)) => {}
            Ok(None) => break,
            Err(fault) => return fault,
        }
    }
    pending().await
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        let time = Time::now().since(self.since);
        self.pool.live.counters.local().waited(self.end, time);
        self.arrival.record.note(|entry| entry.wait_ms += milliseconds(time));
    }
}
