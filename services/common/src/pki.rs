//! Makes a member's own authority, and the certificates that it signs.

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose,
};
use time::{Duration, OffsetDateTime};

use crate::signer::Signer;

/// How long an authority lasts.
const AUTHORITY_DAYS: u16 = 7300;

/// A certificate and its secret key, both in PEM.
pub struct Credentials {
    /// The certificate.
    pub certificate: String,
    /// The key.
    pub key: String,
}

impl Credentials {
    /// A new authority.
    pub fn authority(owner: &str) -> Result<Self> {
        let mut params = params(&format!("{owner} authority"), Vec::new(), AUTHORITY_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate()?;
        Ok(Self { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    /// A new certificate from this authority, which is valid for `hosts`. A member's first host is
    /// its name. A client has none, so it can never pass as a member.
    pub fn issue(&self, subject: &str, hosts: Vec<String>, days: u16) -> Result<Self> {
        let issuer = Signer::issuer(&self.certificate, &self.key)?;
        let mut params = params(subject, hosts, days)?;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        Ok(Self { certificate: params.signed_by(&key, &issuer)?.pem(), key: key.serialize_pem() })
    }
}

fn params(subject: &str, hosts: Vec<String>, days: u16) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, subject);
    // A day's grace for peers whose clocks are behind.
    params.not_before = OffsetDateTime::now_utc() - Duration::DAY;
    params.not_after = OffsetDateTime::now_utc() + Duration::days(days.into());
    Ok(params)
}
