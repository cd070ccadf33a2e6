//! Who vouches for a certificate.

use std::sync::Arc;

use anyhow::Result;
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, RootCertStore};

use crate::pem::{certificates, expiries, provider};

/// One or more certificates that vouch for a member or for clients.
#[derive(Debug)]
pub struct Authority {
    pub(crate) roots: Arc<RootCertStore>,
    verifier: Arc<dyn ClientCertVerifier>,
    /// When the last of them expires.
    pub(crate) expiry: i64,
}

impl Authority {
    /// Reads certificates in PEM.
    pub fn parse(pem: &str) -> Result<Self> {
        let (certificates, mut roots) = (certificates(pem)?, RootCertStore::empty());
        let expiry = expiries(&certificates).max().unwrap_or(0);
        certificates.into_iter().try_for_each(|root| roots.add(root))?;
        let roots = Arc::new(roots);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider()).build()?;
        Ok(Self { roots, verifier, expiry })
    }

    /// Accepts whoever has a certificate from this authority.
    pub fn verifier(&self) -> Arc<dyn ClientCertVerifier> {
        self.verifier.clone()
    }

    /// Whether `chain` is valid now, comes from this authority, and lets its holder call as `name`.
    pub(crate) fn vouches_for_caller(
        &self,
        name: &str,
        chain: &[CertificateDer<'_>],
    ) -> Result<(), rustls::Error> {
        let (leaf, rest) = chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        named(leaf, name)?;
        self.verifier.verify_client_cert(leaf, rest, UnixTime::now()).map(drop)
    }

    /// The same for being called.
    pub(crate) fn vouches_for_server(
        &self,
        name: &str,
        chain: &[CertificateDer<'_>],
    ) -> Result<(), rustls::Error> {
        let (leaf, rest) = chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        let (leaf, algorithms) =
            (named(leaf, name)?, provider().signature_verification_algorithms.all);
        verify_server_cert_signed_by_trust_anchor(
            &leaf,
            &self.roots,
            rest,
            UnixTime::now(),
            algorithms,
        )
    }
}

pub(crate) fn named<'a>(
    leaf: &'a CertificateDer<'a>,
    name: &str,
) -> Result<ParsedCertificate<'a>, rustls::Error> {
    let name = ServerName::try_from(name).map_err(|_| CertificateError::NotValidForName)?;
    let leaf = ParsedCertificate::try_from(leaf)?;
    verify_server_name(&leaf, &name).map_err(|_| CertificateError::NotValidForName)?;
    Ok(leaf)
}
