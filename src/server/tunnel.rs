//! Carries an upgraded connection, such as a WebSocket, until either side is done with it.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use tokio::io::copy_bidirectional_with_sizes;

use super::activity::Phase;
use super::connection::Connection;
use super::ticker::Ticker;
use crate::fleet::Lease;
use crate::net::{Event, Observed, Observer, Stream};
use crate::proxy::Tunnel;

const BUFFER: usize = 16 << 10;

struct BackendSide<'a> {
    stream: RefCell<Stream>,
    lease: &'a Lease,
    client: &'a Connection,
}

pub async fn run(connection: &Connection, tunnel: Tunnel, ticker: &mut Ticker) {
    let Connection { activity, worker, .. } = connection;
    let side =
        BackendSide { stream: tunnel.backend.into(), lease: &tunnel.lease, client: connection };
    let (mut client, mut backend) = (Observed(connection), Observed(&side));
    let mut copy = pin!(copy_bidirectional_with_sizes(&mut client, &mut backend, BUFFER, BUFFER));
    ticker.enter(Phase::Tunnel, activity);
    poll_fn(|cx| match copy.as_mut().poll(cx) {
        Poll::Ready(_) => Poll::Ready(()),
        Poll::Pending => ticker.poll(cx, activity, worker).map(drop),
    })
    .await;
}

impl Observer for BackendSide<'_> {
    fn stream(&self) -> &RefCell<Stream> {
        &self.stream
    }

    fn observe(&self, event: Event) {
        let counters = self.lease.peer.counters.local();
        match event {
            Event::Read(bytes) => return counters.received.add(bytes as u64),
            Event::Wrote(bytes) => counters.sent.add(bytes as u64),
            Event::Blocked | Event::Flushed => {}
        }
        self.client.activity.borrow_mut().tunnel_blocked(matches!(event, Event::Blocked));
    }
}
