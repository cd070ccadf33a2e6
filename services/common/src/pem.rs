//! Certificates and keys, as people and their tools write them.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::SigningKey;
use x509_parser::extensions::GeneralName;

#[allow(
    deprecated,
    reason = "it lacks post-quantum key exchange, but builds with only a C compiler"
)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// PEM as it is after being pasted and indented.
pub(crate) fn tidy(pem: &str) -> String {
    pem.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

pub(crate) fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(tidy(pem).as_bytes()).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found
        .context("there is no readable certificate; give one in PEM, from BEGIN to END CERTIFICATE")
}

pub(crate) fn in_pem(certificate: &CertificateDer<'_>) -> String {
    let lines: String =
        certificate.chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n").collect();
    format!("-----BEGIN CERTIFICATE-----\n{lines}-----END CERTIFICATE-----\n")
}

/// When each certificate expires, in Unix seconds.
pub(crate) fn expiries(chain: &[CertificateDer<'_>]) -> impl Iterator<Item = i64> {
    let parsed = chain.iter().filter_map(|der| x509_parser::parse_x509_certificate(der).ok());
    parsed.map(|(_, certificate)| certificate.validity().not_after.timestamp())
}

/// A certificate's common name, or without one its first DNS name, in lower case.
pub(crate) fn holder(certificate: &CertificateDer<'_>) -> Option<String> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let name = match parsed.subject().iter_common_name().last() {
        Some(name) => name.as_str().ok()?,
        None => {
            let names = &parsed.subject_alternative_name().ok()??.value.general_names;
            names.iter().find_map(|name| match name {
                GeneralName::DNSName(name) => Some(*name),
                _ => None,
            })?
        }
    };
    Some(name.to_ascii_lowercase())
}

/// Reads a key in PKCS#1, SEC1 or PKCS#8. No error quotes any of it.
pub(crate) fn private_key(pem: &str) -> Result<(PrivateKeyDer<'static>, Arc<dyn SigningKey>)> {
    ensure!(
        !pem.contains("ENCRYPTED PRIVATE KEY") && !pem.contains("4,ENCRYPTED"),
        "the key is encrypted; take off its passphrase with `openssl pkey`"
    );
    let key = PrivateKeyDer::from_pem_slice(tidy(pem).as_bytes())
        .map_err(|_| anyhow!("there is no private key; give one in PEM"))?;
    let signer = provider().key_provider.load_private_key(key.clone_key()).map_err(|_| {
        anyhow!(
            "the key is damaged or of another kind; use ECDSA with P-256 or P-384, Ed25519, or RSA \
             with 2,048 to 4,096 bits"
        )
    })?;
    Ok((key, signer))
}
