//! Certificate chains, and the signatures of their keys.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, Error, ExtendedKeyUsageValidator, KeyPurposeIdIter, KeyUsage, ring};

use crate::MAX_CERTIFICATES_BYTES;
use crate::error::{Flaw, excerpt};

/// A leaf, the six intermediates that a path may have, and a root. The search for a path among many
/// more takes seconds, and needs no good signature.
const MAX_CHAIN: usize = 8;

pub(crate) fn read_pem(pem: &str) -> Option<Vec<CertificateDer<'static>>> {
    let tidy: String = pem.lines().flat_map(|line| [line.trim(), "\n"]).collect();
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(tidy.as_bytes()).collect();
    found.ok().filter(|found| !found.is_empty())
}

pub(crate) fn write_pem(certificates: &[CertificateDer<'_>]) -> String {
    let blocks = certificates.iter().map(|der| {
        let lines: String =
            der.chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n").collect();
        format!("-----BEGIN CERTIFICATE-----\n{lines}-----END CERTIFICATE-----\n")
    });
    blocks.collect()
}

/// A signature's certificates.
pub(crate) fn chain(pem: &str) -> Result<Vec<CertificateDer<'static>>, Flaw> {
    let chain = (pem.len() <= MAX_CERTIFICATES_BYTES).then(|| read_pem(pem)).flatten();
    chain.filter(|chain| chain.len() <= MAX_CHAIN).ok_or(Flaw::Unreadable)
}

/// The certificates that vouch for one node.
#[derive(Clone, Debug)]
pub(crate) struct Authority(Vec<TrustAnchor<'static>>);

impl Authority {
    pub(crate) fn parse(pem: &str) -> Option<Self> {
        let anchor = |der| Some(webpki::anchor_from_trusted_cert(der).ok()?.to_owned());
        read_pem(pem)?.iter().map(anchor).collect::<Option<_>>().map(Self)
    }

    /// If the holder of `leaf` could run as the node `name` at `time`, the certificates that show it.
    pub(crate) fn vouches(
        &self,
        name: &str,
        leaf: &EndEntityCert<'_>,
        intermediates: &[CertificateDer<'_>],
        time: u64,
    ) -> Result<Vec<CertificateDer<'static>>, Flaw> {
        let name = ServerName::try_from(name).map_err(|_| Flaw::OtherName)?;
        leaf.verify_is_valid_for_subject_name(&name).map_err(|_| Flaw::OtherName)?;
        let (time, algorithms) =
            (UnixTime::since_unix_epoch(Duration::from_secs(time)), webpki::ALL_VERIFICATION_ALGS);
        let path =
            leaf.verify_for_usage(algorithms, &self.0, intermediates, time, BothUses, None, None);
        let path = path.map(|path| {
            let above = path.intermediate_certificates().map(|certificate| certificate.der());
            [leaf.der()].into_iter().chain(above).map(CertificateDer::into_owned).collect()
        });
        path.map_err(|error| match error {
            Error::CertExpired { .. } | Error::CertNotValidYet { .. } => Flaw::OutsideLife,
            Error::UnknownIssuer
            | Error::InvalidSignatureForPublicKey
            | Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => Flaw::OtherAuthority,
            WRONG_USE => Flaw::OtherUse,
            other => Flaw::Certificate(excerpt(&other.to_string())),
        })
    }
}

#[allow(deprecated, reason = "its successor cannot be made outside webpki")]
const WRONG_USE: Error = Error::RequiredEkuNotFound;

/// A node calls and is called, so a certificate that lists its uses must list both.
struct BothUses;

impl ExtendedKeyUsageValidator for BothUses {
    fn validate(&self, uses: KeyPurposeIdIter<'_, '_>) -> Result<(), Error> {
        let uses: Vec<_> = uses.map(|id| Ok(id?.to_decoded_oid())).collect::<Result<_, Error>>()?;
        let has = |wanted: &[usize]| uses.iter().any(|oid| oid == wanted);
        let has_both = has(KeyUsage::SERVER_AUTH_REPR) && has(KeyUsage::CLIENT_AUTH_REPR);
        if uses.is_empty() || has_both { Ok(()) } else { Err(WRONG_USE) }
    }
}

/// Each kind of key fits exactly one of these algorithms.
pub(crate) fn has_signed(leaf: &EndEntityCert<'_>, text: &str, signature: &[u8]) -> bool {
    [
        ring::ECDSA_P256_SHA256,
        ring::ECDSA_P384_SHA384,
        ring::ED25519,
        ring::RSA_PSS_2048_8192_SHA256_LEGACY_KEY,
    ]
    .into_iter()
    .any(|algorithm| leaf.verify_signature(algorithm, text.as_bytes(), signature).is_ok())
}
