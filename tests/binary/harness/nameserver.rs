//! A DNS server on UDP that shuffles every answer.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::net::UdpSocket;

#[derive(Clone)]
pub enum Record {
    A([u8; 4]),
    Srv { priority: u8, port: u16, target: String },
}

#[derive(Clone)]
pub enum Zone {
    Records(Vec<(String, Record)>),
    Failing,
    Silent,
}

pub struct Nameserver {
    pub address: SocketAddr,
    zone: Arc<Mutex<Zone>>,
}

impl Nameserver {
    pub async fn start(zone: Zone) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let server = Self { address: socket.local_addr().unwrap(), zone: Arc::new(zone.into()) };
        let zone = server.zone.clone();
        tokio::spawn(async move {
            let (mut query, mut rng) = ([0; 1500], fastrand::Rng::with_seed(11));
            while let Ok((_, client)) = socket.recv_from(&mut query).await {
                let zone = zone.lock().unwrap().clone();
                if let Some(answer) = answer(&query, zone, &mut rng) {
                    let _ = socket.send_to(&answer, client).await;
                }
            }
        });
        server
    }

    pub fn set(&self, zone: Zone) {
        *self.zone.lock().unwrap() = zone;
    }
}

fn encode(name: &str) -> Vec<u8> {
    name.split('.')
        .flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat())
        .chain([0])
        .collect()
}

/// The message format is that of RFC 1035, section 4.1.
fn answer(query: &[u8], zone: Zone, rng: &mut fastrand::Rng) -> Option<Vec<u8>> {
    let end = 13 + query[12..].iter().position(|&byte| byte == 0)?;
    let (name, kind) = (&query[12..end], query[end + 1]);
    let (code, records) = match zone {
        Zone::Records(records) => (0, records),
        Zone::Failing => (2, Vec::new()),
        Zone::Silent => return None,
    };
    let data = |record| match (record, kind) {
        (Record::A(ip), 1) => Some(ip.to_vec()),
        (Record::Srv { priority, port, target }, 33) => {
            Some([&[0, priority, 0, 1][..], &port.to_be_bytes(), &encode(&target)].concat())
        }
        _ => None,
    };
    let mut answers: Vec<_> = records
        .into_iter()
        .filter(|(owner, _)| encode(owner) == name)
        .filter_map(|(_, record)| data(record))
        .collect();
    rng.shuffle(&mut answers);
    let mut message = [
        &query[..2],
        &[0x85, 0x80 | code, 0, 1, 0, answers.len() as u8, 0, 0, 0, 0],
        &query[12..end + 4],
    ]
    .concat();
    for data in answers {
        message.extend(
            [0xc0, 12, 0, kind, 0, 1, 0, 0, 0, 60, 0, data.len() as u8].into_iter().chain(data),
        );
    }
    Some(message)
}
