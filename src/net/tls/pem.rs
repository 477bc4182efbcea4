//! Reads certificates and private keys from PEM files.

use std::path::{Path, PathBuf};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::config::read_text;

/// Twenty times a full bundle of public roots.
const MAX_BYTES: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{path}: {cause}")]
    Unreadable { path: PathBuf, cause: String },
    #[error("{0} has no certificate in PEM form")]
    NoCertificate(PathBuf),
    #[error("{0} has no private key in PEM form without a password")]
    NoKey(PathBuf),
}

/// Gives at least one certificate. Whether each is valid X.509 is not looked at.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| Error::NoCertificate(path.into()))
}

pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, Error> {
    PrivateKeyDer::from_pem_slice(&read(path)?).map_err(|_| Error::NoKey(path.into()))
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    read_text(path, MAX_BYTES)
        .map(String::into_bytes)
        .map_err(|cause| Error::Unreadable { path: path.into(), cause })
}
