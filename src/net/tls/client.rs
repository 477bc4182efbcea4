//! The settings with which limpet connects to a backend.

use std::path::Path;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;

use super::pem;
use super::verifier::Verifier;
use crate::config::Problem;

/// What a backend's certificate is checked against.
#[derive(PartialEq)]
pub enum Roots {
    System(Vec<CertificateDer<'static>>),
    /// These are trusted in one more way: a backend may present one of them as its own.
    CaFile(Vec<CertificateDer<'static>>),
}

/// What is trusted: the certificates in this file, or else the system's roots.
pub fn roots(ca: Option<&Path>) -> Result<Roots, String> {
    if let Some(path) = ca {
        return pem::certificates(path).map(Roots::CaFile).map_err(|cause| cause.to_string());
    }
    let roots = rustls_native_certs::load_native_certs().certs;
    if roots.is_empty() {
        return Err("this system has no trusted roots; name a PEM file with `ca`".into());
    }
    Ok(Roots::System(roots))
}

/// Offers this one protocol by ALPN.
pub fn client(roots: &Roots, protocol: &[u8]) -> Result<Arc<ClientConfig>, Problem> {
    let provider = default_provider();
    let algorithms = provider.signature_verification_algorithms;
    let verifier = match roots {
        Roots::CaFile(ca) => Verifier::new(ca, ca, algorithms),
        Roots::System(roots) => Verifier::new(roots, &[], algorithms),
    };
    let mut config = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(|cause| Problem::new(&[], cause))?
        // rustls puts every verifier but its own behind this name.
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    Ok(Arc::new(config))
}
