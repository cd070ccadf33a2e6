//! Lets an authority sign with any key that TLS takes, since rcgen itself reads only PKCS#8.

use anyhow::{Context, Result};
use rcgen::{PublicKeyData, SignatureAlgorithm, SigningKey};
use rustls::SignatureScheme;

use crate::pem::{certificates, private_key};

static ALGORITHMS: [(SignatureScheme, &SignatureAlgorithm); 4] = [
    (SignatureScheme::ECDSA_NISTP256_SHA256, &rcgen::PKCS_ECDSA_P256_SHA256),
    (SignatureScheme::ECDSA_NISTP384_SHA384, &rcgen::PKCS_ECDSA_P384_SHA384),
    (SignatureScheme::ED25519, &rcgen::PKCS_ED25519),
    (SignatureScheme::RSA_PKCS1_SHA256, &rcgen::PKCS_RSA_SHA256),
];

pub(crate) struct Signer {
    key: Box<dyn rustls::sign::Signer>,
    algorithm: &'static SignatureAlgorithm,
    public_key: Vec<u8>,
}

impl Signer {
    /// The issuer with this key, and with whichever of the certificates belongs to it.
    pub(crate) fn issuer(certificate: &str, key: &str) -> Result<rcgen::Issuer<'static, Self>> {
        let (_, key) = private_key(key).context("the authority's key")?;
        let public = key.public_key().context("the authority's key has no public part")?;
        let chain = certificates(certificate).context("the authority's certificate")?;
        let own = chain.iter().find_map(|der| {
            let (_, parsed) = x509_parser::parse_x509_certificate(der).ok()?;
            let info = parsed.public_key();
            (info.raw == &*public).then(|| (der, info.subject_public_key.data.to_vec()))
        });
        let (der, public_key) = own
            .context("the authority's key does not belong to its certificate; restore the pair")?;
        let usable = ALGORITHMS
            .iter()
            .find_map(|&(scheme, algorithm)| Some((key.choose_scheme(&[scheme])?, algorithm)));
        let (key, algorithm) = usable.context("the authority's key cannot sign certificates")?;
        rcgen::Issuer::from_ca_cert_der(der, Self { key, algorithm, public_key })
            .context("the authority's certificate is unreadable")
    }
}

impl PublicKeyData for Signer {
    fn der_bytes(&self) -> &[u8] {
        &self.public_key
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.algorithm
    }
}

impl SigningKey for Signer {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        self.key.sign(message).map_err(|_| rcgen::Error::RemoteKeyError)
    }
}
