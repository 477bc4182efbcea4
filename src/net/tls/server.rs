//! The settings of a TLS listener, and the choice of a certificate for each client.

use std::sync::Arc;

use rustls::client::verify_server_name;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::ServerName;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{NamedGroup, ServerConfig, SignatureScheme};

use super::certificate::{Fields, IS_VERSION_1};
use super::pem;
use crate::config::{Certificate, Problem};

pub fn server(certificates: &[Certificate]) -> Result<Arc<ServerConfig>, Problem> {
    let keys = certificates
        .iter()
        .enumerate()
        .map(|(n, pair)| certified_key(pair).map(Arc::new).map_err(|p| p.within(&[&n])));
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .map_err(|cause| Problem::new(&[], cause))?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(Chooser::new(keys.collect::<Result<_, _>>()?)));
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
    Ok(Arc::new(config))
}

fn certified_key(pair: &Certificate) -> Result<CertifiedKey, Problem> {
    let chain = pem::certificates(&pair.cert).map_err(|cause| Problem::new(&[&"cert"], cause))?;
    let private_key =
        pem::private_key(&pair.key).map_err(|cause| Problem::new(&[&"key"], cause))?;
    let is_version_1 =
        chain.first().is_some_and(|leaf| Fields::read(leaf).is_ok_and(|leaf| leaf.is_version_1));
    let (cert, key) = (pair.cert.display(), pair.key.display());
    CertifiedKey::from_der(chain, private_key, &default_provider()).map_err(|cause| match cause {
        rustls::Error::InvalidCertificate(_) if is_version_1 => {
            Problem::new(&[&"cert"], format!("the first certificate in {cert} {IS_VERSION_1}"))
        }
        rustls::Error::InvalidCertificate(cause) => Problem::new(
            &[&"cert"],
            format!("the first certificate in {cert} cannot be read ({cause}); issue it again"),
        ),
        rustls::Error::InconsistentKeys(_) => Problem::new(
            &[&"key"],
            format!("{key} is not the key of the first certificate in {cert}"),
        ),
        cause => Problem::new(&[&"key"], format!("cannot use {key} with {cert}: {cause}")),
    })
}

/// Of the certificates that a client can use, serves the first that covers the name which it asked
/// for. Failing that it serves a default, and failing that any.
#[derive(Debug)]
struct Chooser {
    all: Vec<Arc<CertifiedKey>>,
    /// The first certificate, and those for the same names, such as its twin with an RSA key.
    defaults: Vec<Arc<CertifiedKey>>,
}

impl Chooser {
    fn new(all: Vec<Arc<CertifiedKey>>) -> Self {
        fn names(key: &CertifiedKey) -> Option<&[u8]> {
            Fields::read(key.cert.first()?).ok()?.alt_names
        }
        let first_names = all.first().and_then(|first| names(first));
        let defaults = all.iter().filter(|key| names(key) == first_names).cloned().collect();
        Self { all, defaults }
    }
}

impl ResolvesServerCert for Chooser {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if let [only] = self.all.as_slice() {
            return Some(only.clone());
        }
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        name.and_then(|name| first_usable(self.all.iter().filter(|key| covers(key, &name)), &hello))
            .or_else(|| first_usable(&self.defaults, &hello))
            .or_else(|| first_usable(&self.all, &hello))
            // The handshake will fail, but rustls then tells the client the true reason.
            .or(self.all.first())
            .cloned()
    }
}

fn covers(key: &CertifiedKey, name: &ServerName<'_>) -> bool {
    let leaf = key.end_entity_cert().and_then(ParsedCertificate::try_from);
    leaf.is_ok_and(|leaf| verify_server_name(&leaf, name).is_ok())
}

/// The first whose key can sign in a way that the client accepts. rustls has already left out the
/// signature schemes that fit none of the client's cipher suites.
fn first_usable<'a>(
    keys: impl IntoIterator<Item = &'a Arc<CertifiedKey>>,
    hello: &ClientHello<'_>,
) -> Option<&'a Arc<CertifiedKey>> {
    // Not every client minds a curve that it did not list, so such a key is the last resort.
    let mut last_resort = None;
    for key in keys {
        match key.key.choose_scheme(hello.signature_schemes()) {
            Some(signer) if accepts_curve(hello, signer.scheme()) => return Some(key),
            Some(_) => last_resort = last_resort.or(Some(key)),
            None => {}
        }
    }
    last_resort
}

/// In TLS 1.2, the groups that a client lists also limit the curve of an ECDSA certificate
/// (RFC 8422, section 5.1). In TLS 1.3 they are about the key exchange alone.
fn accepts_curve(hello: &ClientHello<'_>, scheme: SignatureScheme) -> bool {
    /// The first byte of the number of every TLS 1.3 cipher suite (RFC 8446, appendix B.4).
    const TLS13_SUITES: u8 = 0x13;

    let curve = match scheme {
        SignatureScheme::ECDSA_NISTP256_SHA256 => NamedGroup::secp256r1,
        SignatureScheme::ECDSA_NISTP384_SHA384 => NamedGroup::secp384r1,
        SignatureScheme::ECDSA_NISTP521_SHA512 => NamedGroup::secp521r1,
        _ => return true,
    };
    let offers_tls13 = hello
        .cipher_suites()
        .iter()
        .any(|&suite| u16::from(suite).to_be_bytes()[0] == TLS13_SUITES);
    offers_tls13 || hello.named_groups().is_none_or(|groups| groups.contains(&curve))
}
