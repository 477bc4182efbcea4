//! Certificates and their authority, for one test.

use std::net::SocketAddr;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{Client, Scratch, Version};

pub type Versions<'a> = &'a [&'static SupportedProtocolVersion];

/// A server's certificate and the key that it signs with.
pub struct Identity {
    pub certificate: rcgen::Certificate,
    pub key: KeyPair,
}

impl Identity {
    /// Marked as an authority, as `openssl req -x509` does it.
    pub fn self_signed(mut params: CertificateParams) -> Self {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let key = KeyPair::generate().unwrap();
        Self { certificate: params.self_signed(&key).unwrap(), key }
    }

    pub fn pem(&self) -> String {
        self.certificate.pem()
    }

    /// Writes `STEM.pem` and `STEM.key`.
    pub fn write(&self, scratch: &Scratch, stem: &str) {
        scratch
            .write(&format!("{stem}.pem"), self.pem())
            .write(&format!("{stem}.key"), self.key.serialize_pem());
    }

    pub fn acceptor(&self, versions: Versions) -> TlsAcceptor {
        acceptor(self.certificate.der().clone(), &self.key, versions)
    }
}

/// The key is not compared with the certificate, so that a test can serve with the wrong one.
pub fn acceptor(
    certificate: CertificateDer<'static>,
    key: &KeyPair,
    versions: Versions,
) -> TlsAcceptor {
    let provider = default_provider();
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let key = provider.key_provider.load_private_key(key).unwrap();
    let pair = CertifiedKey::new(vec![certificate], key);
    let mut config = ServerConfig::builder_with_provider(provider.into())
        .with_protocol_versions(versions)
        .unwrap()
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair)));
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Arc::new(config).into()
}

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn sign(&self, params: &CertificateParams, key: KeyPair) -> Identity {
        Identity { certificate: params.signed_by(&key, &self.0).unwrap(), key }
    }

    pub fn issue(&self, name: &str) -> Identity {
        self.sign(&CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap())
    }

    /// Writes `STEM.pem` and `STEM.key`.
    pub fn write(&self, scratch: &Scratch, stem: &str, name: &str) {
        self.issue(name).write(scratch, stem);
    }

    pub fn acceptor(&self, name: &str) -> TlsAcceptor {
        self.issue(name).acceptor(rustls::ALL_VERSIONS)
    }

    /// A client that trusts this authority alone, and offers what `provider` has.
    pub fn client(&self, provider: CryptoProvider, versions: Versions) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        ClientConfig::builder_with_provider(provider.into())
            .with_protocol_versions(versions)
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth()
    }

    /// Fails unless the server has a certificate for `name` from this authority.
    pub async fn connect(
        &self,
        address: SocketAddr,
        name: &str,
        version: Version,
    ) -> std::io::Result<Client> {
        let mut config = self.client(default_provider(), rustls::ALL_VERSIONS);
        let protocol: &[u8] = if version == Version::H2 { b"h2" } else { b"http/1.1" };
        config.alpn_protocols = vec![protocol.into()];
        let tcp = TcpStream::connect(address).await?;
        let stream = TlsConnector::from(Arc::new(config))
            .connect(name.to_owned().try_into().unwrap(), tcp)
            .await?;
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(protocol));
        Ok(Client::over(stream, version).await)
    }
}
