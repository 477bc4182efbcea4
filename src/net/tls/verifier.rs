//! Decides whether a backend's certificate is trusted, and says why not in plain words.
//!
//! The usual way to be trusted is a chain that leads to a root. The other is to be *pinned*: to be
//! byte for byte one of the certificates in `ca`. That is needed because `openssl req -x509` marks
//! what it makes as an authority and gives it no subjectAltName, and the rules for chains refuse
//! a server's certificate for either. In both ways, the backend must prove that it has the key.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
};

use super::certificate::{Fields, IS_VERSION_1, OutOfDate};

#[derive(Debug)]
pub struct Verifier {
    roots: RootCertStore,
    pinned: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// The refusals that operators meet, for which rustls gives a bare name or no remedy.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("the backend's certificate {0}")]
    OutOfDate(OutOfDate),
    #[error("a certificate in the backend's chain {0}")]
    ChainOutOfDate(OutOfDate),
    #[error("the backend's certificate {IS_VERSION_1}, or add it to `ca`")]
    Version1,
    #[error(
        "the backend's certificate is marked as an authority, as `openssl req -x509` does, \
         so it is trusted only as an exact match; add it to `ca`"
    )]
    Authority,
    #[error(
        "no trusted authority issued the backend's certificate; add its authority to `ca`, \
         and have the backend send its whole chain"
    )]
    UnknownIssuer,
    #[error("the backend's certificate has no subjectAltName; issue it again with one for {0}")]
    Nameless(String),
    #[error("{0}; set `server-name` to a name that it has")]
    WrongName(CertificateError),
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        // Inside `InvalidCertificate`, the message would be shown in its `Debug` form.
        Self::Other(OtherError(Arc::new(refusal)))
    }
}

impl Verifier {
    pub fn new(
        roots: &[CertificateDer<'static>],
        pinned: &[CertificateDer<'static>],
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Self {
        let mut store = RootCertStore::empty();
        // rustls takes any root for an authority. One backend's key could then vouch for the others.
        let may_sign = |root: &&CertificateDer<'_>| {
            !(pinned.contains(root)
                && Fields::read(root).is_ok_and(|fields| fields.is_no_authority))
        };
        store.add_parsable_certificates(roots.iter().filter(may_sign).cloned());
        Self { roots: store, pinned: pinned.to_vec(), algorithms }
    }

    /// The fields of this certificate, if it is pinned.
    fn pin(&self, certificate: &CertificateDer<'_>) -> Option<Fields<'_>> {
        Fields::read(self.pinned.iter().find(|pinned| *pinned == certificate)?).ok()
    }

    /// rustls cannot find the key in a certificate of version 1, so it is given the bare key.
    fn version_1_key(
        &self,
        certificate: &CertificateDer<'_>,
    ) -> Option<SubjectPublicKeyInfoDer<'_>> {
        self.pin(certificate).filter(|pin| pin.is_version_1).map(|pin| pin.public_key.into())
    }

    /// The steps of rustls's own verifier.
    fn verify_chain(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let leaf = ParsedCertificate::try_from(leaf)?;
        let algorithms = self.algorithms.all;
        verify_server_cert_signed_by_trust_anchor(
            &leaf,
            &self.roots,
            intermediates,
            now,
            algorithms,
        )?;
        verify_server_name(&leaf, name)
    }

    /// rustls has this for TLS 1.3 only. In TLS 1.2 an ECDSA scheme does not name the curve, so a
    /// scheme stands for several algorithms, of which the key fits one.
    fn verify_tls12_signature_with_key(
        &self,
        message: &[u8],
        key: &SubjectPublicKeyInfoDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key =
            webpki::RawPublicKeyEntity::try_from(key).map_err(|_| CertificateError::BadEncoding)?;
        let is_valid = (self.algorithms.mapping.iter())
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok());
        if is_valid {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify_chain(leaf, intermediates, name, now)
            .or_else(|refused| match self.pin(leaf) {
                Some(pin) => verify_pinned(leaf, &pin, name, now),
                None => Err(refused),
            })
            .map(|()| ServerCertVerified::assertion())
            .map_err(explain)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.version_1_key(leaf) {
            Some(key) => self.verify_tls12_signature_with_key(message, &key, signed),
            None => crypto::verify_tls12_signature(message, leaf, signed, &self.algorithms),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.version_1_key(leaf) {
            Some(key) => {
                crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
            }
            None => crypto::verify_tls13_signature(message, leaf, signed, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// A pinned certificate is still held to the names that it lists, because a `ca` file may hold a
/// backend's whole chain, and that must not make a wrong `server-name` pass. For the same reason,
/// one that lists no names stands for a host name only if no authority issued it.
fn verify_pinned(
    leaf: &CertificateDer<'_>,
    pin: &Fields<'_>,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<(), Error> {
    pin.check_dates(now).map_err(Refusal::OutOfDate)?;
    if pin.alt_names.is_some() {
        verify_server_name(&ParsedCertificate::try_from(leaf)?, name)
    } else if pin.is_self_issued || matches!(name, ServerName::IpAddress(_)) {
        Ok(())
    } else {
        Err(Refusal::Nameless(name.to_str().into()).into())
    }
}

fn explain(error: Error) -> Error {
    let Error::InvalidCertificate(cause) = &error else { return error };
    let refusal = match cause {
        CertificateError::ExpiredContext { not_after, .. } => {
            Refusal::ChainOutOfDate(OutOfDate::Expired(*not_after))
        }
        CertificateError::NotValidYetContext { not_before, .. } => {
            Refusal::ChainOutOfDate(OutOfDate::NotYetValid(*not_before))
        }
        CertificateError::UnknownIssuer => Refusal::UnknownIssuer,
        CertificateError::NotValidForNameContext { expected, presented }
            if presented.is_empty() =>
        {
            Refusal::Nameless(expected.to_str().into())
        }
        CertificateError::NotValidForNameContext { .. } => Refusal::WrongName(cause.clone()),
        CertificateError::Other(OtherError(other)) => match other.downcast_ref() {
            Some(webpki::Error::UnsupportedCertVersion) => Refusal::Version1,
            Some(webpki::Error::CaUsedAsEndEntity) => Refusal::Authority,
            _ => return error,
        },
        _ => return error,
    };
    refusal.into()
}
