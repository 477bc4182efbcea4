//! TLS settings from PEM files. Errors name the file and never quote it.

use std::path::Path;
use std::sync::Arc;

use rustls::client::verify_server_name;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::config::{Certificate, Problem, read_text};

/// Twenty times a full bundle of public roots.
const MAX_PEM_BYTES: u64 = 4 << 20;

pub fn server(certificates: &[Certificate]) -> Result<Arc<ServerConfig>, Problem> {
    let keys = certificates
        .iter()
        .enumerate()
        .map(|(n, pair)| certified_key(pair).map(Arc::new).map_err(|p| p.within(&[&n])));
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .map_err(|cause| Problem::new(&[], cause))?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(ByName(keys.collect::<Result<_, _>>()?)));
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
    Ok(Arc::new(config))
}

/// The roots in this file, or else the system's.
pub fn roots(ca: Option<&Path>) -> Result<Vec<CertificateDer<'static>>, String> {
    match ca {
        Some(path) => certificates(path),
        None => Some(rustls_native_certs::load_native_certs().certs)
            .filter(|roots| !roots.is_empty())
            .ok_or_else(|| "this system has no trusted roots; name a PEM file with `ca`".into()),
    }
}

pub fn client(
    roots: &[CertificateDer<'static>],
    protocol: &[u8],
) -> Result<Arc<ClientConfig>, Problem> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(roots.iter().cloned());
    let mut config = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .map_err(|cause| Problem::new(&[], cause))?
        .with_root_certificates(store)
        .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    Ok(Arc::new(config))
}

fn certified_key(pair: &Certificate) -> Result<CertifiedKey, Problem> {
    let chain = certificates(&pair.cert).map_err(|cause| Problem::new(&[&"cert"], cause))?;
    let (cert, path) = (pair.cert.display(), pair.key.display());
    let key = read(&pair.key).and_then(|pem| {
        PrivateKeyDer::from_pem_slice(&pem)
            .map_err(|_| format!("{path} has no private key in PEM form without a password"))
    });
    key.and_then(|key| {
        CertifiedKey::from_der(chain, key, &default_provider()).map_err(|cause| match cause {
            rustls::Error::InconsistentKeys(_) => {
                format!("{path} is not the key of the first certificate in {cert}")
            }
            cause => format!("cannot use {path} with {cert}: {cause}"),
        })
    })
    .map_err(|cause| Problem::new(&[&"key"], cause))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    all.ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| format!("{} has no certificate in PEM form", path.display()))
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    read_text(path, MAX_PEM_BYTES)
        .map(String::into_bytes)
        .map_err(|cause| format!("{}: {cause}", path.display()))
}

/// Offers the first certificate that covers the name which the client asked for, else the first.
#[derive(Debug)]
struct ByName(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let covers = |key: &&Arc<CertifiedKey>| {
            let leaf = key.cert.first().and_then(|leaf| ParsedCertificate::try_from(leaf).ok());
            leaf.zip(name.as_ref())
                .is_some_and(|(leaf, name)| verify_server_name(&leaf, name).is_ok())
                && key.key.choose_scheme(hello.signature_schemes()).is_some()
        };
        self.0.iter().find(covers).or(self.0.first()).cloned()
    }
}
