//! Carries an upgraded connection, such as a WebSocket, until either side is done with it.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Poll, ready};

use tokio::io::copy_bidirectional_with_sizes;

use super::watchdog::Watchdog;
use crate::net::Stream;
use crate::proxy::{Client, Tunnel};

const BUFFER: usize = 16 << 10;

pub async fn run(mut stream: Stream, tunnel: Tunnel, client: &Client, mut watchdog: Watchdog<'_>) {
    let Some(mut backend) = tunnel.backend.into_stream().await else { return };
    let (wire, timeouts) = (backend.wire().clone(), watchdog.timeouts);
    let (read, written) =
        (wire.read.get().saturating_sub(backend.ahead.len() as u64), wire.written.get());
    let _open = client.open.ticket();
    let mut copy = pin!(copy_bidirectional_with_sizes(&mut stream, &mut backend, BUFFER, BUFFER));
    poll_fn(|cx| {
        while copy.as_mut().poll(cx).is_pending() {
            let reading = ready!(watchdog.poll(cx));
            let patience = if wire.blocked.get() { timeouts.stall } else { timeouts.tunnel };
            if reading.stalled || reading.silent >= patience.0 {
                break;
            }
        }
        Poll::Ready(())
    })
    .await;
    let counters = tunnel.lease.peer.counters.local();
    counters.received.add(wire.read.get() - read);
    counters.sent.add(wire.written.get() - written);
}
