//! The settings with which limpet connects to a backend.

use std::path::Path;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;

use super::pem;
use super::verifier::Verifier;
use crate::config::Problem;

/// Heads a list that came from a `ca` file, whose certificates are trusted in one more way than
/// the system's. It is part of the list so that comparing two lists compares their origins too.
const FROM_CA_FILE: CertificateDer<'static> = CertificateDer::from_slice(&[]);

/// What is trusted: the certificates in this file, or else the system's roots. The list is only
/// for passing to [`client`], and for comparing with another to see whether trust has changed.
pub fn roots(ca: Option<&Path>) -> Result<Vec<CertificateDer<'static>>, String> {
    if let Some(path) = ca {
        let certificates = pem::certificates(path).map_err(|cause| cause.to_string())?;
        return Ok([FROM_CA_FILE].into_iter().chain(certificates).collect());
    }
    let mut roots = rustls_native_certs::load_native_certs().certs;
    roots.retain(|root| *root != FROM_CA_FILE);
    if roots.is_empty() {
        return Err("this system has no trusted roots; name a PEM file with `ca`".into());
    }
    Ok(roots)
}

/// Trusts what [`roots`] gave, and offers this one protocol by ALPN.
pub fn client(
    roots: &[CertificateDer<'static>],
    protocol: &[u8],
) -> Result<Arc<ClientConfig>, Problem> {
    let provider = default_provider();
    let algorithms = provider.signature_verification_algorithms;
    let verifier = match roots.split_first() {
        Some((first, ca)) if *first == FROM_CA_FILE => Verifier::new(ca, ca, algorithms),
        _ => Verifier::new(roots, &[], algorithms),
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
