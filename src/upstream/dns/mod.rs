//! Looks up a pool's members and the addresses of its host names.
//!
//! The C library's resolver gives neither TTLs nor SRV records, and cannot be given other name
//! servers. So this one follows the same files by the same rules. Each layer uses the next:
//!
//! | module | job |
//! | --- | --- |
//! | [`watch`] | All the names of one pool, each on its own schedule. |
//! | [`lookup`] | One name: the hosts file, the search list and aliases. |
//! | [`servers`] | One full name: the name servers in order. |
//! | [`exchange`] | One query to one server. |
//!
//! [`system`] keeps what [`hosts`] and [`resolv_conf`] read from the machine's files.

mod exchange;
mod hosts;
mod lookup;
mod resolv_conf;
mod servers;
mod system;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use lookup::Resolver;
pub use watch::{FIRST_ROUND, Watch};

use crate::config::{self, Address, Backend, Host, Nameserver, Pool};

/// What a pool asks of DNS.
#[derive(Clone, PartialEq)]
pub struct Questions {
    /// The host names of the backends that the file lists.
    hosts: BTreeSet<String>,
    /// Empty for the machine's own.
    nameservers: Vec<SocketAddr>,
    discovery: Option<Discovery>,
    refresh: Duration,
}

#[derive(Clone, PartialEq)]
struct Discovery {
    /// In lower case.
    name: String,
    /// `None` for SRV records, which carry their own.
    port: Option<u16>,
}

/// The last good answers. Both are sorted, so the order of records changes nothing.
#[derive(Clone, Default, PartialEq)]
pub struct Answers {
    discovered: Vec<Address>,
    /// A name that has never resolved is absent.
    ips: BTreeMap<String, Vec<IpAddr>>,
}

impl Answers {
    /// The backends of the file, then those that DNS gave under other names.
    pub fn backends(&self, pool: &Pool) -> Vec<Backend> {
        let listed: BTreeSet<&str> = pool.backends.iter().map(Backend::name).collect();
        let found = self.discovered.iter().filter(|address| !listed.contains(&*address.written));
        pool.backends.iter().cloned().chain(found.cloned().map(Backend::at)).collect()
    }

    /// Whether discovery has found a backend that can be connected to.
    pub fn has_member_with_address(&self) -> bool {
        self.discovered.iter().any(|member| !self.ips(&member.host).is_empty())
    }

    pub fn ips(&self, host: &Host) -> Vec<IpAddr> {
        match host {
            Host::Ip(ip) => vec![*ip],
            Host::Name(name) => self.ips.get(name).cloned().unwrap_or_default(),
        }
    }
}

impl Questions {
    /// `None` for a pool of IP addresses.
    pub fn of(pool: &Pool, resolver: &config::Resolver) -> Option<Self> {
        let hosts: BTreeSet<String> =
            pool.backends.iter().filter_map(|backend| name_of(&backend.address)).cloned().collect();
        let settings = pool.discovery.as_ref();
        let discovery = settings.and_then(|settings| {
            let name = settings.srv.as_ref().or_else(|| name_of(settings.dns.as_ref()?))?;
            let port = settings.dns.as_ref().map(|address| address.port);
            Some(Discovery { name: name.to_ascii_lowercase(), port })
        });
        // A pool that names its own servers means them for its listed backends too.
        let own = settings.map(|settings| &settings.nameservers).filter(|own| !own.is_empty());
        let nameservers = own
            .unwrap_or(&resolver.nameservers)
            .iter()
            .map(|&Nameserver(address)| address)
            .collect();
        let refresh = settings.and_then(|settings| settings.refresh).unwrap_or(resolver.refresh).0;
        (discovery.is_some() || !hosts.is_empty()).then_some(Self {
            hosts,
            nameservers,
            discovery,
            refresh,
        })
    }

    /// Whether these ask for members under another name, of another type or from other servers
    /// than `old` did. Another port alone is the same question to DNS.
    pub fn discovers_anew(&self, old: Option<&Self>) -> bool {
        let Some(new) = &self.discovery else { return false };
        let old = old.filter(|old| old.nameservers == self.nameservers);
        old.and_then(|old| old.discovery.as_ref())
            .is_none_or(|old| old.name != new.name || old.port.is_some() != new.port.is_some())
    }

    /// Those of the `answers` to `old` that also answer these questions.
    fn inherit(&self, old: &Self, answers: &Answers) -> Answers {
        if self.nameservers != old.nameservers {
            return Answers::default();
        }
        let discovered: Vec<Address> = match &self.discovery {
            Some(Discovery { port, .. }) if !self.discovers_anew(Some(old)) => (answers.discovered)
                .iter()
                .map(|member| Address::new(member.host.clone(), port.unwrap_or(member.port)))
                .collect(),
            _ => Vec::new(),
        };
        let ips = (self.hosts.iter().chain(discovered.iter().filter_map(name_of)))
            .filter_map(|name| Some((name.clone(), answers.ips.get(name)?.clone())))
            .collect();
        Answers { discovered, ips }
    }

    /// Asks once for the members, and not for the addresses of any host name.
    pub async fn discover(&self) -> Result<Answers, String> {
        let Some(discovery) = &self.discovery else { return Ok(Answers::default()) };
        let resolver = Resolver::default();
        let mut lookup = resolver.lookup(&discovery.name, &self.nameservers);
        let found = tokio::time::timeout(FIRST_ROUND, lookup.members(discovery.port, &[])).await;
        let found = found.map_err(|_| unanswered(&discovery.name))??;
        Ok(Answers { discovered: found.records, ..Answers::default() })
    }
}

fn unanswered(name: &str) -> String {
    format!("cannot look up {name}: no answer came in time")
}

fn name_of(address: &Address) -> Option<&String> {
    match &address.host {
        Host::Name(name) => Some(name),
        Host::Ip(_) => None,
    }
}
