//! The few fields of an X.509 certificate that limpet needs and rustls does not show.
//!
//! Only certificates from the operator's own files are read here, never one that a peer made up.

use std::fmt::Display;
use std::time::{Duration, UNIX_EPOCH};

use der::asn1::{AnyRef, GeneralizedTime, UtcTime};
use der::{Decode, Reader, SliceReader, Tag, TagNumber, Tagged};
use rustls::pki_types::UnixTime;

/// The tags of two optional fields of a `TBSCertificate` (RFC 5280, section 4.1).
const VERSION: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };
const EXTENSIONS: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(3) };

/// The object identifier of subjectAltName, 2.5.29.17, as it is encoded.
const SUBJECT_ALT_NAME: &[u8] = &[0x55, 0x1d, 0x11];

/// That of basicConstraints, 2.5.29.19.
const BASIC_CONSTRAINTS: &[u8] = &[0x55, 0x1d, 0x13];

/// What follows "the certificate" in a message about one of version 1.
pub const IS_VERSION_1: &str = "is X.509 version 1, which cannot list the names that it is for; \
    issue it again with a subjectAltName (`openssl x509 -req` takes one from `-extfile`)";

pub struct Fields<'a> {
    pub is_version_1: bool,
    /// Its issuer is its own subject, so no authority vouches for it.
    pub is_self_issued: bool,
    /// The whole `SubjectPublicKeyInfo`, still encoded.
    pub public_key: &'a [u8],
    /// The subjectAltName extension, still encoded.
    pub alt_names: Option<&'a [u8]>,
    /// Its basicConstraints say that it may not sign other certificates.
    pub is_no_authority: bool,
    not_before: UnixTime,
    not_after: UnixTime,
}

/// Why a certificate is not valid now. The message follows "the certificate".
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum OutOfDate {
    #[error("expired at {}; renew it", date(*.0))]
    Expired(UnixTime),
    #[error("is not valid until {}; check this machine's clock", date(*.0))]
    NotYetValid(UnixTime),
}

impl<'a> Fields<'a> {
    pub fn read(certificate: &'a [u8]) -> der::Result<Self> {
        let mut outer = contents(AnyRef::from_der(certificate)?)?;
        let mut fields = contents(outer.decode()?)?;

        // Version 1 is the default, and DER leaves out a field that has its default value.
        let is_version_1 = fields.decode::<AnyRef>()?.tag() != VERSION;
        if !is_version_1 {
            let _serial_number = fields.tlv_bytes()?;
        }
        let _signature_algorithm = fields.tlv_bytes()?;
        let issuer = fields.tlv_bytes()?;
        let mut validity = contents(fields.decode()?)?;
        let subject = fields.tlv_bytes()?;
        let public_key = fields.tlv_bytes()?;
        let mut alt_names = None;
        let mut constraints = None;
        while !fields.is_finished() {
            let field: AnyRef = fields.decode()?;
            if field.tag() == EXTENSIONS {
                let extensions = AnyRef::from_der(field.value())?;
                alt_names = find(extensions, SUBJECT_ALT_NAME)?;
                constraints = find(extensions, BASIC_CONSTRAINTS)?;
            }
        }
        Ok(Self {
            is_version_1,
            is_self_issued: issuer == subject,
            public_key,
            alt_names,
            is_no_authority: constraints.map(allows_signing).transpose()? == Some(false),
            not_before: time(validity.decode()?)?,
            not_after: time(validity.decode()?)?,
        })
    }

    /// Both ends of the period belong to it (RFC 5280, section 4.1.2.5).
    pub fn check_dates(&self, now: UnixTime) -> Result<(), OutOfDate> {
        if now > self.not_after {
            Err(OutOfDate::Expired(self.not_after))
        } else if now < self.not_before {
            Err(OutOfDate::NotYetValid(self.not_before))
        } else {
            Ok(())
        }
    }
}

fn contents(sequence: AnyRef<'_>) -> der::Result<SliceReader<'_>> {
    sequence.tag().assert_eq(Tag::Sequence)?;
    SliceReader::new(sequence.value())
}

fn find<'a>(extensions: AnyRef<'a>, wanted: &[u8]) -> der::Result<Option<&'a [u8]>> {
    let mut extensions = contents(extensions)?;
    while !extensions.is_finished() {
        let extension: AnyRef = extensions.decode()?;
        let identifier: AnyRef = contents(extension)?.decode()?;
        if identifier.value() == wanted {
            return Ok(Some(extension.value()));
        }
    }
    Ok(None)
}

/// The `cA` of a basicConstraints extension, which is false when it is left out (RFC 5280, 4.2.1.9).
fn allows_signing(extension: &[u8]) -> der::Result<bool> {
    // The value is the last part, after the identifier and an optional flag.
    let mut parts = SliceReader::new(extension)?;
    let mut value: AnyRef = parts.decode()?;
    while !parts.is_finished() {
        value = parts.decode()?;
    }
    let mut constraints = contents(AnyRef::from_der(value.value())?)?;
    if constraints.is_finished() {
        return Ok(false);
    }
    let first: AnyRef = constraints.decode()?;
    Ok(first.tag() == Tag::Boolean && first.value() != [0])
}

fn time(field: AnyRef<'_>) -> der::Result<UnixTime> {
    Ok(UnixTime::since_unix_epoch(match field.tag() {
        Tag::UtcTime => field.decode_as::<UtcTime>()?.to_unix_duration(),
        _ => field.decode_as::<GeneralizedTime>()?.to_unix_duration(),
    }))
}

/// A certificate's year has at most four digits, which is as many as this format can show.
fn date(time: UnixTime) -> impl Display {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.as_secs()))
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair, date_time_ymd};

    use super::*;

    /// Its first date has a year of two digits, and its last date the latest year of four.
    fn certificate() -> Vec<u8> {
        let mut params = CertificateParams::new(["a.test".to_owned()]).unwrap();
        params.not_before = date_time_ymd(1970, 1, 2);
        params.not_after = date_time_ymd(9999, 12, 31);
        params.self_signed(&KeyPair::generate().unwrap()).unwrap().der().to_vec()
    }

    fn at(seconds: u64) -> UnixTime {
        UnixTime::since_unix_epoch(Duration::from_secs(seconds))
    }

    #[test]
    fn a_certificate_is_valid_from_its_first_second_to_its_last() {
        let certificate = certificate();
        let fields = Fields::read(&certificate).unwrap();
        let (first, last) = (86_400, 253_402_214_400);
        assert_eq!(fields.check_dates(at(first - 1)), Err(OutOfDate::NotYetValid(at(first))));
        assert_eq!(fields.check_dates(at(first)), Ok(()));
        assert_eq!(fields.check_dates(at(last)), Ok(()));
        assert_eq!(
            fields.check_dates(at(last + 1)).unwrap_err().to_string(),
            "expired at 9999-12-31T00:00:00Z; renew it"
        );
    }

    #[test]
    fn a_damaged_certificate_is_read_or_refused_and_never_panics() {
        let whole = certificate();
        assert!((0..whole.len()).all(|length| Fields::read(&whole[..length]).is_err()));
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            let mut damaged = whole.clone();
            (0..2).for_each(|_| damaged[rng.usize(..whole.len())] = rng.u8(..));
            if let Ok(fields) = Fields::read(&damaged) {
                assert!(fields.check_dates(at(u64::MAX)).unwrap_err().to_string().contains('Z'));
            }
        }
    }
}
