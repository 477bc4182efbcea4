//! Resolves one name: the hosts file, the search list and aliases.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use hickory_proto::rr::{Name, RData, RecordType};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::exchange::Reply;
use super::resolv_conf::{Options, ResolvConf};
use super::servers::{Lane, Servers, Wanted};
use super::system::{Files, System};
use crate::config::{Address, Host};

/// The most sockets that DNS has open, over all pools and servers.
const MAX_SOCKETS: usize = 512;
/// How many times one look-up asks again for an alias whose records a server left out.
const MAX_ALIASES: usize = 8;

/// What the look-ups of all pools share.
pub struct Resolver {
    system: System,
    servers: RefCell<HashMap<Vec<SocketAddr>, Rc<Servers>>>,
    sockets: Rc<Semaphore>,
}

/// One name, to be asked for again and again.
pub struct Lookup<'a> {
    resolver: &'a Resolver,
    name: &'a str,
    /// Empty for the machine's own.
    nameservers: &'a [SocketAddr],
    lane: Lane,
    /// The servers that were last asked. Holding them keeps what is known of them over a reload.
    servers: Option<Rc<Servers>>,
}

pub struct Found<T> {
    /// Sorted, without repeats, and never empty.
    pub records: Vec<T>,
    pub ttl: Duration,
}

impl Default for Resolver {
    fn default() -> Self {
        Self {
            system: System::default(),
            servers: RefCell::default(),
            sockets: Semaphore::new(MAX_SOCKETS).into(),
        }
    }
}

impl Resolver {
    pub(super) fn lookup<'a>(&'a self, name: &'a str, nameservers: &'a [SocketAddr]) -> Lookup<'a> {
        Lookup { resolver: self, name, nameservers, lane: Lane::Usual, servers: None }
    }

    /// Prepares for a new config, which is to see the machine's files as they are now.
    pub fn renew(&self) {
        self.system.expire();
        let mut lists = self.servers.borrow_mut();
        lists.retain(|_, servers| Rc::strong_count(servers) > 1 || servers.has_silent());
    }

    fn servers(&self, addresses: &[SocketAddr]) -> Rc<Servers> {
        let new = || Servers::new(addresses, self.sockets.clone()).into();
        self.servers.borrow_mut().entry(addresses.to_vec()).or_insert_with(new).clone()
    }
}

impl Lookup<'_> {
    /// Each address of the name with `port`, or without one each target of its SRV records.
    pub async fn members(
        &mut self,
        port: Option<u16>,
        known: &[Address],
    ) -> Result<Found<Address>, String> {
        let Some(port) = port else { return self.targets().await };
        let known: Vec<_> = known.iter().filter_map(|member| Some(member.socket()?.ip())).collect();
        let Found { records, ttl } = self.addresses(&known).await?;
        let records = records.into_iter().map(|ip| Address::new(Host::Ip(ip), port)).collect();
        Ok(Found { records, ttl })
    }

    /// The addresses of a name that the config gives. `known` are its last good ones.
    pub async fn addresses(&mut self, known: &[IpAddr]) -> Result<Found<IpAddr>, String> {
        self.addresses_as(self.name, known).await
    }

    /// An SRV target always has a final dot, with which hosts files do not list it.
    pub async fn addresses_of_target(&mut self, known: &[IpAddr]) -> Result<Found<IpAddr>, String> {
        self.addresses_as(self.name.trim_end_matches('.'), known).await
    }

    async fn addresses_as(
        &mut self,
        name_in_hosts: &str,
        known: &[IpAddr],
    ) -> Result<Found<IpAddr>, String> {
        let files = self.files().await?;
        let bare = self.name.trim_end_matches('.');
        let without_ttl = |ips: &[IpAddr]| Found { records: ips.to_vec(), ttl: Duration::MAX };
        let exact = files.hosts.get(name_in_hosts);
        let listed = exact.or_else(|| files.hosts.get(bare));
        // These names never leave the machine (RFC 6761, section 6.3).
        if bare.rsplit('.').next() == Some("localhost") {
            let loopback = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
            return Ok(without_ttl(listed.unwrap_or(&loopback)));
        }
        // Servers in the config take the place of resolv.conf and nsswitch.conf, not of the hosts file.
        let before_dns = if self.nameservers.is_empty() {
            exact.filter(|_| !files.dns_comes_first)
        } else {
            listed
        };
        if let Some(ips) = before_dns {
            return Ok(without_ttl(ips));
        }
        // A failure for a family that has addresses fails the look-up, or their backends would vanish.
        let mut wanted = vec![
            Wanted { kind: RecordType::A, is_needed: known.iter().any(IpAddr::is_ipv4) },
            Wanted { kind: RecordType::AAAA, is_needed: known.iter().any(IpAddr::is_ipv6) },
        ];
        if self.resolv_conf(&files).is_some_and(|conf| conf.options.no_aaaa) {
            wanted.pop();
        }
        match (self.search(&files, &wanted).await, listed) {
            (Ok(Some(Reply { records, ttl, .. })), _) => {
                let ips: BTreeSet<_> = records.iter().filter_map(RData::ip_addr).collect();
                Ok(Found { records: ips.into_iter().collect(), ttl })
            }
            (Ok(None), Some(ips)) => Ok(without_ttl(ips)),
            (Ok(None), None) => Err(format!("{} has no addresses", self.name)),
            // A failure must not put the hosts file in place of what DNS last said.
            (Err(_), Some(ips)) if known.is_empty() || known == ips => Ok(without_ttl(ips)),
            (Err(cause), _) => Err(cause),
        }
    }

    /// SRV weights are not used: Kubernetes changes them with the number of pods, which would move keys.
    async fn targets(&mut self) -> Result<Found<Address>, String> {
        let files = self.files().await?;
        let reply =
            self.search(&files, &[Wanted { kind: RecordType::SRV, is_needed: true }]).await?;
        let none = || format!("{} has no SRV records", self.name);
        let Reply { records, ttl, .. } = reply.ok_or_else(none)?;
        let services: BTreeSet<_> = (records.iter())
            .filter_map(|data| match data {
                RData::SRV(srv) if !srv.target.is_root() && srv.port != 0 => {
                    Some((srv.priority, srv.target.to_lowercase().to_ascii(), srv.port))
                }
                _ => None,
            })
            .collect();
        let &(best, ..) = services.first().ok_or_else(none)?;
        let records = (services.into_iter())
            .filter(|&(priority, ..)| priority == best)
            .map(|(_, target, port)| Address::new(Host::Name(target), port))
            .collect();
        Ok(Found { records, ttl })
    }

    async fn files(&self) -> Result<Files, String> {
        let files = self.resolver.system.files().await;
        files.map_err(|cause| format!("cannot look up {}: {cause}", self.name))
    }

    /// `None` if the config gives the servers, which are then asked for the name as it is written.
    fn resolv_conf<'f>(&self, files: &'f Files) -> Option<&'f ResolvConf> {
        self.nameservers.is_empty().then_some(&files.resolv_conf)
    }

    /// The reply for the first candidate that has records. A failure ends the search, because a
    /// later candidate would be another host than the one that failed.
    async fn search(&mut self, files: &Files, wanted: &[Wanted]) -> Result<Option<Reply>, String> {
        let (addresses, options, candidates) = match self.resolv_conf(files) {
            Some(conf) => (&*conf.nameservers, conf.options, conf.candidates(self.name)),
            None => {
                let options = Options { edns: true, ..Options::default() };
                (self.nameservers, options, vec![self.name.trim_end_matches('.').to_owned()])
            }
        };
        let servers = self.servers.insert(self.resolver.servers(addresses)).clone();
        let _turn = servers.turn(self.lane).await;
        let start = Instant::now();
        let mut outcome = Ok(None);
        for candidate in candidates {
            // Labels given as bytes may hold anything, such as underscores. A search domain can
            // still make the name too long to exist.
            let Ok(name) = Name::from_labels(candidate.split('.').map(str::as_bytes)) else {
                continue;
            };
            // The box keeps the tasks of names that wait for their time small.
            outcome = Box::pin(follow_aliases(&servers, name, wanted, &options))
                .await
                .map_err(|cause| format!("cannot look up {candidate}: {cause}"));
            if !matches!(outcome, Ok(None)) {
                break;
            }
        }
        self.lane = if start.elapsed() < options.timeout { Lane::Usual } else { Lane::Slow };
        outcome
    }
}

/// `None` if there is no such name, or it has no such records.
async fn follow_aliases(
    servers: &Servers,
    mut name: Name,
    wanted: &[Wanted],
    options: &Options,
) -> Result<Option<Reply>, String> {
    let mut ttl = Duration::MAX;
    for _ in 0..=MAX_ALIASES {
        let reply = servers.ask(&name, wanted, options).await?;
        ttl = ttl.min(reply.ttl);
        match reply.alias_of {
            Some(target) => name = target,
            None if reply.records.is_empty() => return Ok(None),
            None => return Ok(Some(Reply { ttl, ..reply })),
        }
    }
    Err(format!("it leads through more than {MAX_ALIASES} aliases"))
}
