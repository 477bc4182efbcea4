//! Looks up a pool's members and the addresses of its host names.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::join;
use futures_util::stream::{self, StreamExt};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};

use crate::config::{Address, Backend, Host, Nameserver, Pool, Resolver};

const TIMEOUT: Duration = Duration::from_secs(2);
/// The wait after a failure, and the least that a TTL can make it.
const MIN_REFRESH: Duration = Duration::from_secs(1);
const CONCURRENT_LOOKUPS: usize = 32;

/// What a pool asks of DNS.
#[derive(Clone, PartialEq)]
pub struct Questions {
    hosts: BTreeSet<String>,
    nameservers: Vec<Nameserver>,
    discovery: Option<Discovery>,
    refresh: Duration,
}

#[derive(Clone, PartialEq)]
struct Discovery {
    name: String,
    /// `None` for SRV records, which carry their own.
    port: Option<u16>,
}

/// The last good answers. Both are sorted, so the order of records changes nothing.
#[derive(Clone, Default, PartialEq)]
pub struct Answers {
    discovered: Vec<Address>,
    ips: BTreeMap<String, Vec<IpAddr>>,
}

pub struct Round {
    pub answers: Answers,
    /// Why some of the answers are old.
    pub failure: Option<String>,
    pub next_in: Duration,
}

impl Answers {
    /// The backends of the file, then those that DNS gave under other names.
    pub fn backends(&self, pool: &Pool) -> Vec<Backend> {
        let listed: BTreeSet<&str> = pool.backends.iter().map(Backend::name).collect();
        let found = self.discovered.iter().filter(|address| !listed.contains(&*address.written));
        pool.backends.iter().cloned().chain(found.cloned().map(Backend::at)).collect()
    }

    pub fn has_members(&self) -> bool {
        !self.discovered.is_empty()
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
    pub fn of(pool: &Pool, resolver: &Resolver) -> Option<Self> {
        let hosts: BTreeSet<String> =
            pool.backends.iter().filter_map(|backend| name_of(&backend.address)).collect();
        let discovery = pool.discovery.as_ref().and_then(|settings| {
            Some(Discovery {
                name: settings.srv.clone().or_else(|| name_of(settings.dns.as_ref()?))?,
                port: settings.dns.as_ref().map(|address| address.port),
            })
        });
        // A pool that names its own servers means them for its listed backends too.
        let own = pool
            .discovery
            .as_ref()
            .map(|settings| &settings.nameservers)
            .filter(|own| !own.is_empty());
        let nameservers = own.unwrap_or(&resolver.nameservers).clone();
        let refresh = pool
            .discovery
            .as_ref()
            .and_then(|settings| settings.refresh)
            .unwrap_or(resolver.refresh)
            .0;
        (discovery.is_some() || !hosts.is_empty()).then_some(Self {
            hosts,
            nameservers,
            discovery,
            refresh,
        })
    }

    /// Whatever cannot be answered now keeps its value from `last`.
    pub async fn ask(&self, last: &Answers) -> Round {
        let mut round = Round { answers: Answers::default(), failure: None, next_in: self.refresh };
        let resolver = match resolver(&self.nameservers) {
            Ok(resolver) => resolver,
            Err(cause) => return Round { answers: last.clone(), failure: Some(cause), ..round },
        };
        let mut hosts = self.hosts.clone();
        if let Some(discovery) = &self.discovery {
            let found = discovery.members(&resolver, &last.discovered).await;
            round.answers.discovered = round.take(found, &last.discovered);
            hosts.extend(round.answers.discovered.iter().filter_map(name_of));
        }
        let resolver = &resolver;
        let lookups = stream::iter(hosts).map(|host| async move {
            let known = last.ips.get(&host).map_or(&[][..], Vec::as_slice);
            (addresses(resolver, &host, known).await, known, host)
        });
        for (found, known, host) in
            lookups.buffer_unordered(CONCURRENT_LOOKUPS).collect::<Vec<_>>().await
        {
            let ips = round.take(found, known);
            round.answers.ips.insert(host, ips);
        }
        round
    }
}

/// Records that are not empty, with their shortest TTL.
type Found<T> = Result<(Vec<T>, Duration), String>;

impl Round {
    fn take<T: Clone>(&mut self, found: Found<T>, last: &[T]) -> Vec<T> {
        let (records, ttl) = found.unwrap_or_else(|cause| {
            self.failure.get_or_insert(cause);
            (last.to_vec(), MIN_REFRESH)
        });
        self.next_in = self.next_in.min(ttl.max(MIN_REFRESH));
        records
    }
}

impl Discovery {
    async fn members(&self, resolver: &TokioResolver, last: &[Address]) -> Found<Address> {
        if let Some(port) = self.port {
            let known: Vec<_> =
                last.iter().filter_map(Address::socket).map(|socket| socket.ip()).collect();
            let (ips, ttl) = addresses(resolver, &self.name, &known).await?;
            return Ok((ips.into_iter().map(|ip| Address::new(Host::Ip(ip), port)).collect(), ttl));
        }
        // SRV weights are not used: Kubernetes changes them with the number of pods, which would move keys.
        let (records, ttl) = query(resolver, &self.name, RecordType::SRV, |data| match data {
            RData::SRV(srv) if !srv.target.is_root() && srv.port != 0 => {
                Some((srv.priority, srv.target.to_lowercase().to_ascii(), srv.port))
            }
            _ => None,
        })
        .await?;
        let best = records
            .first()
            .map(|record| record.0)
            .ok_or_else(|| format!("{} has no SRV records", self.name))?;
        let targets = records.into_iter().filter(|record| record.0 == best);
        Ok((targets.map(|(_, target, port)| Address::new(Host::Name(target), port)).collect(), ttl))
    }
}

/// Asks for both families. One that fails keeps its known addresses, or its backends would vanish.
async fn addresses(resolver: &TokioResolver, name: &str, known: &[IpAddr]) -> Found<IpAddr> {
    let family = |kind| query(resolver, name, kind, RData::ip_addr);
    let (v4, v6) = join(family(RecordType::A), family(RecordType::AAAA)).await;
    let (mut ips, mut shortest, mut failure) = (Vec::new(), Duration::MAX, None);
    for (found, is_v4) in [(v4, true), (v6, false)] {
        match found {
            Ok((records, ttl)) => {
                ips.extend(records);
                shortest = shortest.min(ttl);
            }
            Err(cause) if known.iter().any(|ip| ip.is_ipv4() == is_v4) => return Err(cause),
            Err(cause) => failure = failure.or(Some(cause)),
        }
    }
    if ips.is_empty() {
        Err(failure.unwrap_or_else(|| format!("{name} has no addresses")))
    } else {
        Ok((ips, shortest))
    }
}

/// Sorted and without repeats. An answer that there are none is not an error here.
async fn query<T: Ord>(
    resolver: &TokioResolver,
    name: &str,
    kind: RecordType,
    read: impl Fn(&RData) -> Option<T>,
) -> Found<T> {
    match resolver.lookup(name, kind).await {
        Ok(lookup) => {
            let records: BTreeSet<T> =
                lookup.answers().iter().filter_map(|record| read(&record.data)).collect();
            let ttl =
                lookup.answers().iter().map(|record| Duration::from_secs(record.ttl.into())).min();
            Ok((records.into_iter().collect(), ttl.unwrap_or(Duration::MAX)))
        }
        Err(error) if error.is_no_records_found() => Ok((Vec::new(), Duration::MAX)),
        Err(error) => Err(format!("cannot look up {name}: {error}")),
    }
}

/// Made for each round, so that it caches nothing and sees changes to the system's files.
fn resolver(nameservers: &[Nameserver]) -> Result<TokioResolver, String> {
    let server = |Nameserver(address): &Nameserver| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let system = if nameservers.is_empty() { TokioResolver::builder_tokio().ok() } else { None };
    let mut builder = system.unwrap_or_else(|| {
        let config = ResolverConfig::from_name_servers(nameservers.iter().map(server).collect());
        TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
    });
    let options = builder.options_mut();
    (options.timeout, options.attempts, options.max_active_requests) =
        (TIMEOUT, 1, 4 * CONCURRENT_LOOKUPS);
    builder.build().map_err(|cause| format!("cannot start a resolver: {cause}"))
}

fn name_of(address: &Address) -> Option<String> {
    match &address.host {
        Host::Name(name) => Some(name.clone()),
        Host::Ip(_) => None,
    }
}
