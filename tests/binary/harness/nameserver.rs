//! A DNS server on UDP and TCP that shuffles every answer.

use std::collections::HashMap;
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UdpSocket};

pub const A: u8 = 1;
pub const AAAA: u8 = 28;
const CNAME: u8 = 5;
const SRV: u8 = 33;

pub const FORMERR: u8 = 1;
pub const SERVFAIL: u8 = 2;
pub const NXDOMAIN: u8 = 3;
pub const REFUSED: u8 = 5;

const MAX_DATAGRAM: usize = 512;

#[derive(Clone)]
pub enum Record {
    A([u8; 4]),
    Aaaa(Ipv6Addr),
    Srv {
        priority: u8,
        port: u16,
        target: String,
    },
    /// The records of the target are left out, so they have to be asked for.
    Alias(String),
    /// Every query for the name gets this response code.
    Code(u8),
    /// Queries of this type get this response code.
    CodeFor(u8, u8),
    /// No query for the name is answered.
    Silence,
}

#[derive(Clone)]
pub enum Zone {
    Records(Vec<(String, Record)>),
    Failing,
    Silent,
}

/// Ways in which real servers and networks fall short.
#[derive(Clone, Copy, Default)]
pub struct Quirks {
    pub delay: Duration,
    pub rejects_edns: bool,
    /// The first query for each name and type is lost.
    pub loses_first: bool,
}

pub struct Nameserver {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

struct State {
    /// Either the records of each name, or the response code for all, or silence.
    zone: Result<HashMap<String, Vec<Record>>, Option<u8>>,
    quirks: Quirks,
    asked: HashMap<(String, u8), usize>,
    rng: fastrand::Rng,
}

impl Nameserver {
    pub async fn start(zone: Zone) -> Self {
        let (udp, tcp) = loop {
            let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
            if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()).await {
                break (udp, tcp);
            }
        };
        let state = State {
            zone: Err(None),
            quirks: Quirks::default(),
            asked: HashMap::new(),
            rng: fastrand::Rng::with_seed(11),
        };
        let server = Self { address: udp.local_addr().unwrap(), state: Arc::new(state.into()) };
        server.set(zone);
        tokio::spawn(serve_udp(udp.into(), server.state.clone()));
        tokio::spawn(serve_tcp(tcp, server.state.clone()));
        server
    }

    pub fn set(&self, zone: Zone) {
        self.state.lock().unwrap().zone = match zone {
            Zone::Records(records) => {
                let mut names: HashMap<_, Vec<_>> = HashMap::new();
                for (name, record) in records {
                    names.entry(name).or_default().push(record);
                }
                Ok(names)
            }
            Zone::Failing => Err(Some(SERVFAIL)),
            Zone::Silent => Err(None),
        };
    }

    pub fn set_quirks(&self, quirks: Quirks) {
        self.state.lock().unwrap().quirks = quirks;
    }

    /// How many queries of type A have come for this name.
    pub fn asked(&self, name: &str) -> usize {
        self.state.lock().unwrap().asked.get(&(name.to_owned(), A)).copied().unwrap_or(0)
    }
}

async fn serve_udp(socket: Arc<UdpSocket>, state: Arc<Mutex<State>>) {
    let mut query = [0; 1500];
    while let Ok((_, client)) = socket.recv_from(&mut query).await {
        let mut state = state.lock().unwrap();
        let Some(mut answer) = state.answer(&query) else { continue };
        if answer.len() > MAX_DATAGRAM {
            answer.truncate(MAX_DATAGRAM);
            answer[2] |= 0b10;
        }
        let (socket, delay) = (socket.clone(), state.quirks.delay);
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            socket.send_to(&answer, client).await
        });
    }
}

async fn serve_tcp(listener: TcpListener, state: Arc<Mutex<State>>) {
    while let Ok((mut stream, _)) = listener.accept().await {
        let state = state.clone();
        tokio::spawn(async move {
            let mut query = vec![0; stream.read_u16().await.ok()?.into()];
            stream.read_exact(&mut query).await.ok()?;
            let answer = state.lock().unwrap().answer(&query)?;
            stream.write_u16(answer.len() as u16).await.ok()?;
            stream.write_all(&answer).await.ok()
        });
    }
}

impl State {
    /// The message format is that of RFC 1035, section 4.1.
    fn answer(&mut self, query: &[u8]) -> Option<Vec<u8>> {
        let (name, end) = decode(query);
        let kind = query[end + 1];
        let count = self.asked.entry((name.clone(), kind)).or_default();
        *count += 1;
        if self.quirks.loses_first && *count == 1 {
            return None;
        }
        let has_edns = query[11] != 0;
        let (mut code, records) = match &self.zone {
            Ok(_) if has_edns && self.quirks.rejects_edns => (FORMERR, None),
            Ok(names) => (0, names.get(&name)),
            Err(code) => ((*code)?, None),
        };
        let mut answers = Vec::new();
        for record in records.into_iter().flatten() {
            match (record, kind) {
                (Record::A(ip), A) => answers.push((A, ip.to_vec())),
                (Record::Aaaa(ip), AAAA) => answers.push((AAAA, ip.octets().to_vec())),
                (Record::Srv { priority, port, target }, SRV) => {
                    let fields = [&[0, *priority, 0, 1][..], &port.to_be_bytes(), &encode(target)];
                    answers.push((SRV, fields.concat()));
                }
                (Record::Alias(target), _) => answers.push((CNAME, encode(target))),
                (Record::Code(given), _) => code = *given,
                (Record::CodeFor(failing, given), _) if *failing == kind => code = *given,
                (Record::Silence, _) => return None,
                _ => {}
            }
        }
        self.rng.shuffle(&mut answers);
        let mut message = [
            &query[..2],
            &[0x85, 0x80 | code, 0, 1],
            &(answers.len() as u16).to_be_bytes(),
            &[0, 0, 0, 0],
            &query[12..end + 4],
        ]
        .concat();
        for (kind, data) in answers {
            message.extend([0xc0, 12, 0, kind, 0, 1, 0, 0, 0, 60, 0, data.len() as u8]);
            message.extend(data);
        }
        Some(message)
    }
}

fn encode(name: &str) -> Vec<u8> {
    name.split('.')
        .flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat())
        .chain([0])
        .collect()
}

/// The name that a query asks for, and the offset after it.
fn decode(query: &[u8]) -> (String, usize) {
    let (mut labels, mut at) = (Vec::new(), 12);
    while let length @ 1.. = usize::from(query[at]) {
        labels.push(String::from_utf8_lossy(&query[at + 1..][..length]));
        at += 1 + length;
    }
    (labels.join("."), at + 1)
}
