//! What is amiss in a certificate file that loads.
//!
//! None of this is an error, because a proxy that refused to start or reload over one lapsed
//! certificate would take every other site and pool down with it.

use std::path::Path;

use rustls::pki_types::{CertificateDer, UnixTime};

use super::certificate::Fields;
use super::pem;

/// For a listener's `cert` file.
pub fn chain_warning(path: &Path, now: UnixTime) -> Option<String> {
    out_of_date(path, &read_again(path)?, now)
}

/// For a pool's `ca` file.
pub fn ca_warnings(path: &Path, now: UnixTime) -> Vec<String> {
    let Some(certificates) = read_again(path) else { return Vec::new() };
    let damaged: Vec<_> = (1..)
        .zip(&certificates)
        .filter(|(_, certificate)| webpki::anchor_from_trusted_cert(certificate).is_err())
        .map(|(number, _)| (number, "is damaged and is left out; replace it".to_owned()))
        .collect();
    if damaged.len() == certificates.len() {
        return vec![format!(
            "no certificate in {} can be read as X.509, so every backend will be refused; replace it",
            path.display()
        )];
    }
    let damaged = summarize(path, certificates.len(), &damaged);
    damaged.into_iter().chain(out_of_date(path, &certificates, now)).collect()
}

/// Loading the file has already reported any error. A pipe cannot be read a second time.
fn read_again(path: &Path) -> Option<Vec<CertificateDer<'static>>> {
    path.is_file().then(|| pem::certificates(path).ok())?
}

fn out_of_date(path: &Path, certificates: &[CertificateDer<'_>], now: UnixTime) -> Option<String> {
    let faults: Vec<_> = (1..)
        .zip(certificates)
        .filter_map(|(number, certificate)| {
            let fault = Fields::read(certificate).ok()?.check_dates(now).err()?;
            Some((number, fault.to_string()))
        })
        .collect();
    summarize(path, certificates.len(), &faults)
}

/// One line for a file, however many of the `total` certificates in it are at fault. Each fault
/// comes with its certificate's number, counted from 1.
fn summarize(path: &Path, total: usize, faults: &[(usize, String)]) -> Option<String> {
    let ((number, fault), others) = faults.split_first()?;
    let which =
        if total == 1 { "the certificate".to_owned() } else { format!("certificate {number}") };
    let more = match others.len() {
        0 => String::new(),
        count => format!(" (and look at {count} more after it)"),
    };
    Some(format!("{which} in {} {fault}{more}", path.display()))
}
