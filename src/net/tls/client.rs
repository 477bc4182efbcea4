//! The settings with which limpet connects to a backend.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use sha2::{Digest, Sha256};

use super::pem;
use super::unverified::Unverified;
use super::verifier::Verifier;
use crate::config::{Problem, UpstreamTls};

/// Which certificates a backend may present. Two are equal if they accept the same ones.
#[derive(Clone)]
pub struct Trust {
    roots: Roots,
    verifier: Arc<dyn ServerCertVerifier>,
}

/// Certificates are known by their digest, since a reload compares them once for each backend.
#[derive(Clone, PartialEq)]
enum Roots {
    System([u8; 32]),
    /// These are trusted in one more way: a backend may present one of them as its own.
    CaFile([u8; 32]),
    Unverified,
}

impl PartialEq for Trust {
    fn eq(&self, other: &Self) -> bool {
        self.roots == other.roots
    }
}

/// Reads each `ca` file, and the system's roots, once for all the pools of one config.
#[derive(Default)]
pub struct TrustCache(HashMap<Option<PathBuf>, Trust>);

impl TrustCache {
    pub fn get(&mut self, settings: &UpstreamTls) -> Result<Trust, Problem> {
        if !settings.verify {
            let verifier = Unverified(default_provider().signature_verification_algorithms);
            return Ok(Trust { roots: Roots::Unverified, verifier: Arc::new(verifier) });
        }
        if let Some(trust) = self.0.get(&settings.ca) {
            return Ok(trust.clone());
        }
        let trust = load(settings.ca.as_deref()).map_err(|cause| Problem::new(&[&"ca"], cause))?;
        self.0.insert(settings.ca.clone(), trust.clone());
        Ok(trust)
    }
}

/// Trusts the certificates in this file, or else the system's roots.
fn load(ca: Option<&Path>) -> Result<Trust, String> {
    let algorithms = default_provider().signature_verification_algorithms;
    if let Some(path) = ca {
        let ca = pem::certificates(path).map_err(|cause| cause.to_string())?;
        let verifier = Arc::new(Verifier::new(&ca, &ca, algorithms));
        return Ok(Trust { roots: Roots::CaFile(digest(&ca)), verifier });
    }
    let roots = rustls_native_certs::load_native_certs().certs;
    if roots.is_empty() {
        return Err("this system has no trusted roots; name a PEM file with `ca`".into());
    }
    let verifier = Arc::new(Verifier::new(&roots, &[], algorithms));
    Ok(Trust { roots: Roots::System(digest(&roots)), verifier })
}

fn digest(certificates: &[CertificateDer<'_>]) -> [u8; 32] {
    let mut all = Sha256::new();
    for certificate in certificates {
        all.update(Sha256::digest(certificate));
    }
    all.finalize().into()
}

/// Offers this one protocol by ALPN.
pub fn client(trust: &Trust, protocol: &[u8]) -> Result<Arc<ClientConfig>, Problem> {
    let mut config = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .map_err(|cause| Problem::new(&[], cause))?
        // rustls puts every verifier but its own behind this name.
        .dangerous()
        .with_custom_certificate_verifier(trust.verifier.clone())
        .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    Ok(Arc::new(config))
}
