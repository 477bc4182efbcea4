//! One query to one name server: over UDP, and over TCP if the answer does not fit.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use hickory_proto::op::{Edns, Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use super::resolv_conf::Options;

/// A query is sent again this often, so that one lost datagram is not a failure.
const RESEND: Duration = Duration::from_millis(800);
/// The size of answer that EDNS asks for: the largest that no IPv6 path has to fragment.
const EDNS_PAYLOAD: u16 = 1232;
/// A datagram of this size or more is taken to be cut short.
const MAX_DATAGRAM: usize = 4096;
/// The most CNAME records that one answer may chain. Longer chains are loops in practice.
const MAX_CHAIN: usize = 16;
/// The TC bit of a header's third byte (RFC 1035, section 4.1.1).
const TRUNCATED: u8 = 0b10;

/// What a server knows of a name. "No such name" is a reply without records.
pub struct Reply {
    pub records: Vec<RData>,
    /// The shortest of the records and of the aliases that led to them.
    pub ttl: Duration,
    /// The name that this one is an alias of, if the server did not give its records.
    pub alias_of: Option<Name>,
}

/// Each completes a sentence that begins with the server's address.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("did not answer in time")]
    Silent,
    #[error("cut its answer short, and did not give it over TCP: {0}")]
    Truncated(io::Error),
    #[error("cannot be asked: {0}")]
    Io(#[from] io::Error),
    #[error("answered \"{0}\"")]
    Code(ResponseCode),
    #[error("does not hold the name, and does not ask other servers")]
    Referral,
    #[error("gave a chain of more than {MAX_CHAIN} aliases")]
    AliasLoop,
}

pub struct Exchange<'a> {
    pub server: SocketAddr,
    pub options: &'a Options,
    /// How long the server has to give a first answer.
    pub wait: Duration,
}

impl Exchange<'_> {
    pub async fn ask(&self, name: &Name, kind: RecordType) -> Result<Reply, Failure> {
        let mut query = Message::query();
        query.metadata.recursion_desired = true;
        query.add_query(Query::query(name.clone(), kind));
        if self.options.edns {
            query.edns.insert(Edns::new()).set_max_payload(EDNS_PAYLOAD);
        }
        let mut response = self.send(&query).await?;
        // This is how a server says that it does not know EDNS (RFC 6891, section 7).
        if response.metadata.response_code == ResponseCode::FormErr && query.edns.take().is_some() {
            response = self.send(&query).await?;
        }
        read(response, name, kind)
    }

    async fn send(&self, query: &Message) -> Result<Message, Failure> {
        let bytes = query.to_vec().map_err(io::Error::other)?;
        if self.options.only_tcp {
            let response = timeout(self.wait, self.over_tcp(query, &bytes)).await;
            return Ok(response.map_err(|_| Failure::Silent)??);
        }
        let response = timeout(self.wait, self.over_udp(query, &bytes)).await;
        if let Some(whole) = response.map_err(|_| Failure::Silent)?? {
            return Ok(whole);
        }
        let response = timeout(self.options.timeout, self.over_tcp(query, &bytes)).await;
        response.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(Failure::Truncated)
    }

    /// `None` if the answer was cut short.
    async fn over_udp(&self, query: &Message, bytes: &[u8]) -> io::Result<Option<Message>> {
        // A port of its own for each query makes answers hard to forge (RFC 5452, section 9.2).
        let any: IpAddr = match self.server {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let socket = UdpSocket::bind((any, 0)).await?;
        socket.connect(self.server).await?;
        loop {
            socket.send(bytes).await?;
            if let Ok(response) = timeout(RESEND, receive(&socket, query)).await {
                return response;
            }
        }
    }

    async fn over_tcp(&self, query: &Message, bytes: &[u8]) -> io::Result<Message> {
        let length = u16::try_from(bytes.len()).map_err(io::Error::other)?;
        let mut stream = TcpStream::connect(self.server).await?;
        stream.write_all(&[&length.to_be_bytes(), bytes].concat()).await?;
        let mut buffer = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut buffer).await?;
        match response_to(query, &buffer) {
            // Part of a pool's members must never pass for all of them.
            Some(response) if response.metadata.truncation => {
                Err(io::Error::other("the answer is larger than the 64 KiB that DNS can carry"))
            }
            Some(response) => Ok(response),
            None => Err(io::Error::other("what came is not an answer to the query")),
        }
    }
}

/// Waits for the answer to `query` and ignores all else. `None` if it was cut short.
async fn receive(socket: &UdpSocket, query: &Message) -> io::Result<Option<Message>> {
    let mut buffer = vec![0; MAX_DATAGRAM];
    loop {
        let length = socket.recv(&mut buffer).await?;
        let datagram = &buffer[..length];
        // Some servers cut in the middle of a record, so the header is read before the rest.
        let is_cut = datagram.get(2).is_some_and(|flags| flags & TRUNCATED != 0);
        if datagram.starts_with(&query.metadata.id.to_be_bytes())
            && (is_cut || length == MAX_DATAGRAM)
        {
            return Ok(None);
        }
        if let Some(response) = response_to(query, datagram) {
            return Ok(Some(response));
        }
    }
}

fn response_to(query: &Message, bytes: &[u8]) -> Option<Message> {
    let response = Message::from_vec(bytes).ok()?;
    // A server that turns a query down need not repeat it.
    let is_bare_error = response.queries.is_empty()
        && !matches!(
            response.metadata.response_code,
            ResponseCode::NoError | ResponseCode::NXDomain
        );
    let matches = response.metadata.id == query.metadata.id
        && response.metadata.message_type == MessageType::Response
        && (response.queries == query.queries || is_bare_error);
    matches.then_some(response)
}

/// Takes the records of `name`, or of the name that its aliases lead to, and no others.
fn read(response: Message, name: &Name, kind: RecordType) -> Result<Reply, Failure> {
    let Message { metadata, answers, .. } = response;
    let mut reply = Reply { records: Vec::new(), ttl: Duration::MAX, alias_of: None };
    let knows = metadata.authoritative || metadata.recursion_available;
    match metadata.response_code {
        ResponseCode::NoError if answers.is_empty() && !knows => return Err(Failure::Referral),
        ResponseCode::NoError => {}
        ResponseCode::NXDomain => return Ok(reply),
        code => return Err(Failure::Code(code)),
    }
    let mut owner = name;
    for _ in 0..=MAX_CHAIN {
        let mut next = None;
        for record in answers.iter().filter(|record| record.name == *owner) {
            match &record.data {
                RData::CNAME(alias) => next = Some(&alias.0),
                data if data.record_type() == kind => reply.records.push(data.clone()),
                _ => continue,
            }
            reply.ttl = reply.ttl.min(Duration::from_secs(record.ttl.into()));
        }
        match next {
            _ if !reply.records.is_empty() => return Ok(reply),
            Some(next) => owner = next,
            None => return Ok(Reply { alias_of: (owner != name).then(|| owner.clone()), ..reply }),
        }
    }
    Err(Failure::AliasLoop)
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::Record;
    use hickory_proto::rr::rdata::{A, CNAME};

    use super::*;

    fn name(text: &str) -> Name {
        Name::from_ascii(text).unwrap()
    }

    fn query_and_response() -> (Message, Message) {
        let mut query = Message::query();
        query.add_query(Query::query(name("a.test."), RecordType::A));
        (query.clone(), query.into_response())
    }

    #[test]
    fn only_a_response_with_the_same_id_and_question_is_taken() {
        let (query, response) = query_and_response();
        let is_taken =
            |message: &Message| response_to(&query, &message.to_vec().unwrap()).is_some();
        assert!(is_taken(&response) && !is_taken(&query));
        let (mut other_id, mut other_name) = (response.clone(), response);
        other_id.metadata.id ^= 1;
        other_name.queries[0].name = name("b.test.");
        assert!(!is_taken(&other_id) && !is_taken(&other_name));
    }

    #[test]
    fn records_come_from_the_end_of_the_chain_with_its_shortest_ttl() {
        let (_, mut response) = query_and_response();
        let address = |last| RData::A(A::new(10, 0, 0, last));
        response.add_answers([
            Record::from_rdata(name("b.test."), 60, address(1)),
            Record::from_rdata(name("stranger.test."), 1, address(2)),
            Record::from_rdata(name("A.test."), 7, RData::CNAME(CNAME(name("B.test.")))),
        ]);
        let reply = read(response, &name("a.test."), RecordType::A).unwrap();
        assert_eq!((reply.records, reply.ttl.as_secs()), (vec![address(1)], 7));
    }

    #[test]
    fn an_empty_answer_from_a_server_that_cannot_know_is_a_failure() {
        let outcome = read(query_and_response().1, &name("a.test."), RecordType::A);
        assert!(matches!(outcome, Err(Failure::Referral)));
    }
}
