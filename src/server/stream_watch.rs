//! Cancels a multiplexed stream whose client takes no more of its response.
//!
//! The socket cannot show that, since other streams go on. Nor can the response's body act on it,
//! since hyper does not poll a body that has no window. So the stream's task keeps the time.

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use crate::clock::Time;
use crate::net::Alarm;

tokio::task_local! {
    /// hyper's executor is handed a future that hides its request, so the response leaves its
    /// progress here for the task to find.
    static WATCHED: OnceCell<Rc<StreamProgress>>;
}

/// What the two bodies of a stream report.
#[derive(Default)]
pub struct StreamProgress {
    moves: Cell<u64>,
    awaits_client: Cell<bool>,
}

impl StreamProgress {
    /// Part of either body has moved.
    #[inline]
    pub fn moved(&self) {
        self.moves.update(|moves| moves + 1);
    }

    /// True from when part of the response is handed over until the next is asked for.
    #[inline]
    pub fn set_awaits_client(&self, awaits: bool) {
        self.awaits_client.set(awaits);
    }

    /// Has the task that calls this, if it is within `run`, keep the time for this stream.
    pub fn watch(self: &Rc<Self>) {
        let _ = WATCHED.try_with(|watched| watched.set(self.clone()));
    }
}

/// Runs a stream to its end, or drops it when it has waited `stall` for the client with no progress.
pub fn run(stream: impl Future<Output = ()>, stall: Duration) -> impl Future<Output = ()> {
    WATCHED.scope(OnceCell::new(), async move {
        let mut stream = pin!(stream);
        let mut alarm = Alarm::default();
        let mut last_move: Option<(u64, Time)> = None;
        poll_fn(|cx| {
            if stream.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            let waiting = WATCHED.with(|watched| {
                let progress = watched.get().filter(|progress| progress.awaits_client.get());
                progress.map(|progress| progress.moves.get())
            });
            let Some(moves) = waiting else { return Poll::Pending };
            let since = match last_move {
                Some((seen, at)) if seen == moves => at,
                _ => last_move.insert((moves, Time::now())).1,
            };
            alarm.poll(cx, since + stall)
        })
        .await;
    })
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    const STALL: Duration = Duration::from_secs(60);

    /// The seconds that a stream lasts which moves every 50 s, `moves` times, and ends after an hour.
    async fn lifetime(moves: u32, awaits_client: bool) -> u64 {
        let stream = async {
            let progress = Rc::<StreamProgress>::default();
            progress.watch();
            progress.set_awaits_client(awaits_client);
            let end = sleep(Duration::from_secs(3600));
            for _ in 0..moves {
                sleep(Duration::from_secs(50)).await;
                progress.moved();
            }
            end.await;
        };
        let start = Instant::now();
        run(stream, STALL).await;
        start.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_stream_that_waits_for_its_client_is_cancelled_a_stall_after_its_last_move() {
        assert_eq!(lifetime(0, true).await, 60);
        assert_eq!(lifetime(4, true).await, 260);
        assert_eq!(lifetime(0, false).await, 3600);
    }
}
