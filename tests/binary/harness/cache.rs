//! A backend that behaves as a cache does, and that a test can freeze or otherwise break.

use std::net::SocketAddr;

use tokio::sync::watch;

use super::{Limpet, Notes, Raw, ms, raw_backend_with, sleep};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    Well,
    /// It takes connections and answers nothing, until its condition changes.
    Frozen,
    /// It answers nothing on the connections that it now takes, ever.
    CutOff,
    /// It refuses a request without Host at once, and keeps every other waiting.
    SlowOrigin,
    /// It breaks off every body.
    Cutting,
    /// It gives this status to purges.
    Purges(u16),
}

/// Whatever its condition, it keeps paths with `slow` waiting, cuts the bodies of those with `cut`,
/// closes on those with `fatal`, and takes 50 ms to serve those with `tardy`.
#[derive(Clone)]
pub struct Cache {
    pub address: SocketAddr,
    state: State,
}

#[derive(Clone)]
struct State {
    name: String,
    condition: watch::Sender<Condition>,
    /// The first two words of each request that it has answered with 200, in lower case.
    served: Notes<String>,
    questions: Notes<()>,
}

impl Cache {
    pub fn start(name: &str) -> Self {
        let state = State {
            name: name.into(),
            condition: watch::Sender::new(Condition::Well),
            served: Notes::new(),
            questions: Notes::new(),
        };
        let address = raw_backend_with(&state, async |mut raw, _, state| {
            while let Some(head) = raw.next_head().await
                && state.answer(&mut raw, &head).await
            {}
        });
        Self { address, state }
    }

    /// limpet before caches `b0`, `b1` and so on, with these settings for its pool.
    pub async fn tier(count: usize, settings: &str) -> (Limpet, Vec<Self>) {
        let caches: Vec<_> = (0..count).map(|n| Self::start(&format!("b{n}"))).collect();
        (Limpet::start(&Self::pool(settings, &caches)).await, caches)
    }

    pub fn pool(settings: &str, caches: &[Self]) -> String {
        let entry =
            |cache: &Self| format!("{{name: {}, address: '{}'}},", cache.state.name, cache.address);
        let backends: String = caches.iter().map(entry).collect();
        format!("pools:\n  p: {{backends: [{backends}], {settings}}}\n")
    }

    pub fn set(&self, condition: Condition) {
        self.state.condition.send_replace(condition);
    }

    pub fn served(&self) -> Vec<String> {
        self.state.served.all()
    }

    /// The requests without Host that it has answered.
    pub fn questions(&self) -> usize {
        self.state.questions.count()
    }
}

impl State {
    /// Says whether the connection goes on.
    async fn answer(&self, raw: &mut Raw, head: &str) -> bool {
        let line = head.split(" http/").next().unwrap();
        let is_question = !head.contains("\r\nhost:");
        let is_ready = |condition: &Condition| match condition {
            Condition::Frozen => false,
            Condition::SlowOrigin => is_question,
            _ => true,
        };
        let condition = *self.condition.subscribe().wait_for(is_ready).await.unwrap();
        match condition {
            _ if condition == Condition::CutOff || line.contains("slow") => {
                return std::future::pending().await;
            }
            _ if line.contains("fatal") => return false,
            _ if is_question => {
                raw.offer("HTTP/1.1 400 Bad Request\r\n\r\n").await;
                self.questions.add(());
                return false;
            }
            _ if condition == Condition::Cutting || line.contains("cut") => {
                raw.offer("HTTP/1.1 200 OK\r\ncontent-length: 100\r\n\r\npart").await;
                sleep(ms(5)).await;
                return false;
            }
            Condition::Purges(status) if !line.starts_with("get") => {
                raw.offer(format!("HTTP/1.1 {status} Any\r\ncontent-length: 0\r\n\r\n")).await;
            }
            _ => {
                if line.contains("tardy") {
                    sleep(ms(50)).await;
                }
                self.served.add(line.to_owned());
                let name = &self.name;
                raw.offer(format!(
                    "HTTP/1.1 200 OK\r\nx-backend: {name}\r\ncontent-length: 2\r\n\r\nok"
                ))
                .await;
            }
        }
        true
    }
}
