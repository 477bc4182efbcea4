//! Where a backend is and how to connect to it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use http::HeaderValue;
use rustls::pki_types::ServerName;
use rustls::{AlertDescription, ClientConfig};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::failure::{Failure, FailureKind};
use crate::config::{Address, Config, Host, Pool, Problem, Protocol, Upstream, UpstreamTls};
use crate::net::tls::{self, Trust, TrustCache};
use crate::net::{self, Socket, Stream};

/// Connections are kept for one target. A new address or transport is a new target.
pub struct Target {
    pub address: Address,
    /// Empty while a host name has never resolved.
    pub ips: Vec<IpAddr>,
    pub transport: Arc<Transport>,
    /// The one of `ips` that last took a connection.
    preferred: AtomicUsize,
}

/// The settings that a connection is made with.
#[derive(PartialEq)]
pub struct Transport {
    pub(super) protocol: Protocol,
    pub(super) head_bytes: usize,
    pub(super) head_fields: usize,
    pub(super) preserve_case: bool,
    pub(super) idle: Duration,
    tls: Option<Tls>,
    /// From `health-check.upstream`.
    for_probes: Option<Arc<Transport>>,
}

struct Tls {
    trust: Trust,
    server_name: Option<ServerName<'static>>,
    http1: Arc<ClientConfig>,
    http2: Arc<ClientConfig>,
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        (&self.trust, &self.server_name) == (&other.trust, &other.server_name)
    }
}

impl Transport {
    /// One for each of the config's pools, in their order.
    pub fn load_all(config: &Config) -> Result<Vec<Arc<Self>>, Problem> {
        let trusts = &mut TrustCache::default();
        (config.pools.iter())
            .map(|(name, pool)| {
                let transport = Self::of_pool(config, pool, trusts);
                transport.map(Arc::new).map_err(|problem| problem.within(&[&"pools", name]))
            })
            .collect()
    }

    #[cfg(test)]
    pub fn load(config: &Config, pool: &Pool) -> Result<Self, Problem> {
        Self::of_pool(config, pool, &mut TrustCache::default())
    }

    fn of_pool(config: &Config, pool: &Pool, trusts: &mut TrustCache) -> Result<Self, Problem> {
        let mut transport = Self::of_upstream(config, pool, &pool.upstream, trusts)?;
        if let Some(upstream) = pool.probe_upstream() {
            let for_probes = Self::of_upstream(config, pool, upstream, trusts)
                .map_err(|problem| problem.within(&[&"health-check"]))?;
            transport.for_probes = Some(for_probes.into());
        }
        Ok(transport)
    }

    fn of_upstream(
        config: &Config,
        pool: &Pool,
        upstream: &Upstream,
        trusts: &mut TrustCache,
    ) -> Result<Self, Problem> {
        let tls = upstream.tls.as_ref().map(|settings| Tls::load(settings, pool, trusts));
        Ok(Self {
            protocol: upstream.protocol,
            head_bytes: *config.limits.header_bytes as usize,
            head_fields: *config.limits.header_fields as usize,
            preserve_case: config.preserve_header_case,
            idle: pool.timeouts.idle.0,
            tls: tls.transpose().map_err(|problem| problem.within(&[&"upstream", &"tls"]))?,
            for_probes: None,
        })
    }

    pub(super) fn is_tls(&self) -> bool {
        self.tls.is_some()
    }
}

impl Tls {
    fn load(settings: &UpstreamTls, pool: &Pool, trusts: &mut TrustCache) -> Result<Self, Problem> {
        let trust = trusts.get(settings)?;
        // Backends found as addresses are known to their certificates by the name that was looked up.
        let discovered =
            pool.discovery.as_ref().and_then(|discovery| match &discovery.dns.as_ref()?.host {
                Host::Name(name) if pool.backends.is_empty() => Some(name),
                _ => None,
            });
        let server_name = (settings
            .server_name
            .as_ref()
            .or(discovered)
            .cloned()
            .map(ServerName::try_from)
            .transpose())
        .map_err(|_| Problem::new(&[&"server-name"], "write a host name without a port"))?;
        Ok(Self {
            http1: tls::client(&trust, b"http/1.1")?,
            http2: tls::client(&trust, b"h2")?,
            trust,
            server_name,
        })
    }
}

impl Target {
    pub fn new(address: Address, ips: Vec<IpAddr>, transport: Arc<Transport>) -> Arc<Self> {
        Arc::new(Self { address, ips, transport, preferred: AtomicUsize::new(0) })
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.address == other.address && self.ips == other.ips && self.transport == other.transport
    }

    /// Where and how its probes connect. `port` is the one that they use instead of its own.
    pub(super) fn for_probes(self: &Arc<Self>, port: Option<u16>) -> Arc<Self> {
        let transport = self.transport.for_probes.as_ref();
        if port.is_none() && transport.is_none() {
            return self.clone();
        }
        Arc::new(Self {
            address: Address::new(self.address.host.clone(), port.unwrap_or(self.address.port)),
            ips: self.ips.clone(),
            transport: transport.unwrap_or(&self.transport).clone(),
            preferred: self.preferred.load(Relaxed).into(),
        })
    }

    /// The value of Host for a request that came without one.
    pub(super) fn authority(&self) -> Option<HeaderValue> {
        Address::new(self.address.host.clone(), self.address.port).written.try_into().ok()
    }

    /// Connects and shakes hands, all within `limit`.
    pub(super) async fn dial(
        &self,
        protocol: Protocol,
        limit: Duration,
    ) -> Result<Stream, Failure> {
        let dial = async {
            let stream = Stream::plain(Socket::new(self.connect(limit).await?));
            match &self.transport.tls {
                Some(tls) => self.secure(stream, tls, protocol).await,
                None => Ok(stream),
            }
        };
        timeout(limit, dial).await.unwrap_or_else(|_| Err(connect_timeout(limit)))
    }

    async fn connect(&self, limit: Duration) -> Result<TcpStream, Failure> {
        let mut failure = None;
        let first = self.preferred.load(Relaxed);
        for n in (0..self.ips.len()).map(|n| (first + n) % self.ips.len()) {
            // One silent address must leave time for the next.
            let share = limit / self.ips.len().min(2) as u32;
            let address = SocketAddr::new(self.ips[n], self.address.port);
            let connect = TcpStream::connect(address);
            match timeout(share, connect)
                .await
                .map(|tcp| tcp.and_then(|tcp| net::tune((&tcp).into()).map(|()| tcp)))
            {
                Ok(Ok(tcp)) => {
                    self.preferred.store(n, Relaxed);
                    return Ok(tcp);
                }
                // A shortage of limpet's own says less about the backend than any other failure.
                Ok(Err(error)) => match Failure::of_connect(&error, address) {
                    local if local.kind == FailureKind::Local => failure = failure.or(Some(local)),
                    other => failure = Some(other),
                },
                Err(_) => failure = Some(connect_timeout(limit)),
            }
        }
        Err(failure
            .unwrap_or_else(|| Failure::unsent(FailureKind::Dns, "its host name has not resolved")))
    }

    async fn secure(
        &self,
        stream: Stream,
        tls: &Tls,
        protocol: Protocol,
    ) -> Result<Stream, Failure> {
        let fail = |cause: &dyn std::fmt::Display| {
            Failure::unsent(FailureKind::Tls, format_args!("TLS: {cause}"))
        };
        let name = match (&tls.server_name, &self.address.host) {
            (Some(name), _) => name.clone(),
            (None, Host::Ip(ip)) => (*ip).into(),
            (None, Host::Name(name)) => {
                name.trim_end_matches('.').to_owned().try_into().map_err(|e| fail(&e))?
            }
        };
        let config = if protocol == Protocol::Http2 { &tls.http2 } else { &tls.http1 };
        let secured = TlsConnector::from(config.clone()).connect(name, stream).await;
        let stream = Stream::tls(secured.map_err(|error| {
            // rustls puts "other error" before the verifier's own words.
            match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::Other(cause)) => fail(cause),
                Some(rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol)) => {
                    fail(
                        &"the backend does not speak this version of HTTP; check upstream.protocol",
                    )
                }
                _ => fail(&error),
            }
        })?);
        if protocol == Protocol::Http2 && !stream.negotiated_http2() {
            return Err(fail(&"the backend does not offer HTTP/2"));
        }
        Ok(stream)
    }
}

pub(super) fn connect_timeout(limit: Duration) -> Failure {
    Failure::unsent(FailureKind::ConnectTimeout, format_args!("no connection within {limit:?}"))
}
