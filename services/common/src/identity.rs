//! Who is at the other end of a connection.
//!
//! A connection is member `x` only if its certificate names `x` and chains to the authority listed
//! for `x`. So members need no common authority, and none can mint another's identity.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use asymbft_trust::NodeId;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, DigitallySignedStruct, ServerConfig, SignatureScheme};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};

pub use crate::authority::Authority;
use crate::cluster::{Cluster, DEALER, Member};
use crate::files::read_text;
use crate::keepalive::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT};
use crate::pem::{certificates, expiries, in_pem, private_key, provider, tidy};
use crate::refusals::Refusals;
use crate::reload::Reloading;

/// The calls' own windows bound what waits on a dialled connection, so this one never fills. It
/// is large because h2 ends a connection whose unread frames cost more than half of it, at up to
/// 256 bytes each. So it covers a link's 4 MiB in frames of 16 bytes.
const DIALLED_WINDOW_BYTES: u32 = 128 << 20;

/// How each kind of key signs a statement.
const STATEMENT_SCHEMES: [SignatureScheme; 4] = [
    SignatureScheme::ECDSA_NISTP256_SHA256,
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ED25519,
    SignatureScheme::RSA_PSS_SHA256,
];

/// A service's own certificate and key.
pub struct Identity {
    key: Arc<CertifiedKey>,
    pem: tonic::transport::Identity,
    accepted_until: i64,
}

impl Identity {
    /// Reads both files, and checks that they belong together.
    pub fn load(certificate: &Path, key: &Path) -> Result<Self> {
        let (chain_pem, key_pem) = (tidy(&read_text(certificate)?), tidy(&read_text(key)?));
        let chain = certificates(&chain_pem).with_context(|| certificate.display().to_string())?;
        let (_, signer) = private_key(&key_pem).with_context(|| key.display().to_string())?;
        let pair = CertifiedKey::new(chain, signer);
        pair.keys_match().with_context(|| {
            format!("{} is not the key of {}", key.display(), certificate.display())
        })?;
        Ok(Self {
            accepted_until: expiries(&pair.cert).min().unwrap_or(0),
            key: Arc::new(pair),
            pem: tonic::transport::Identity::from_pem(chain_pem, key_pem),
        })
    }

    /// The identity of the member `name`, which follows its files as long as they pass the
    /// [`check`](Self::check).
    pub fn follow(
        certificate: &Path,
        key: &Path,
        name: &str,
        member: &Member,
        refusals: &Refusals,
    ) -> Result<Reloading<Self>> {
        let (paths, name, member) =
            ([certificate, key].map(Path::to_owned), name.to_owned(), member.clone());
        Reloading::follow(&[certificate, key], refusals, move || {
            let identity = Self::load(&paths[0], &paths[1])?;
            let accepted_until =
                identity.check(&name, &member).with_context(|| paths[0].display().to_string())?;
            Ok(Self { accepted_until, ..identity })
        })
    }

    /// Checks that the others will accept this as `name`, and returns when it stops being so.
    pub fn check(&self, name: &str, member: &Member) -> Result<i64> {
        let authority = Authority::parse(&member.authority)?;
        // The dealer calls nobody.
        let calls = name != DEALER;
        self.check_uses(calls)?;
        let mut verdict = authority.vouches_for_server(name, &self.key.cert);
        if calls {
            verdict = verdict.and(authority.vouches_for_caller(name, &self.key.cert));
        }
        verdict.with_context(|| {
            format!(
                "the certificate must be current, name {name}, and come from the authority that the \
                 cluster file lists for {name}; `asymbft identity renew` makes one"
            )
        })?;
        Ok(self.expiry().min(authority.expiry))
    }

    /// Checks what can be known of a certificate that is only shown, without its authority.
    pub fn check_as_server(&self) -> Result<()> {
        self.check_uses(false)
    }

    fn check_uses(&self, calls: bool) -> Result<()> {
        let leaf =
            self.key.cert.first().and_then(|der| x509_parser::parse_x509_certificate(der).ok());
        if let Some(uses) = leaf.as_ref().and_then(|(_, leaf)| leaf.extended_key_usage().ok()?) {
            let needs = [
                ("serverAuth", uses.value.server_auth),
                ("clientAuth", uses.value.client_auth || !calls),
            ];
            for (usage, is_met) in needs {
                ensure!(
                    is_met,
                    "the certificate's extended key usage lacks {usage}; have it issued with that"
                );
            }
        }
        Ok(())
    }

    /// When the first certificate of the chain expires, in Unix seconds.
    pub fn expiry(&self) -> i64 {
        expiries(&self.key.cert).min().unwrap_or(0)
    }

    /// The same, or when its authority expires if that is known and sooner.
    pub fn accepted_until(&self) -> i64 {
        self.accepted_until
    }

    /// The chain in PEM, and nothing else that its file may hold, such as the key.
    pub fn certificates(&self) -> String {
        self.key.cert.iter().map(in_pem).collect()
    }

    /// Signs a statement and its time.
    pub fn sign(&self, text: &str) -> Result<Vec<u8>> {
        let signer = self.key.key.choose_scheme(&STATEMENT_SCHEMES);
        Ok(signer.context("the key is of a kind that cannot sign")?.sign(text.as_bytes())?)
    }

    /// A server that checks every connection afresh with `verifier`.
    pub fn server(&self, verifier: Arc<dyn ClientCertVerifier>) -> Result<ServerConfig> {
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(self.resolver());
        config.alpn_protocols = vec![b"h2".to_vec()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        Ok(config)
    }

    pub(crate) fn resolver(&self) -> Arc<SingleCertAndKey> {
        Arc::new(self.key.clone().into())
    }

    pub(crate) fn pem(&self) -> tonic::transport::Identity {
        self.pem.clone()
    }

    /// The way to the member `name`. Each connect resolves the address again.
    pub fn endpoint(&self, name: &str, member: &Member) -> Result<Endpoint> {
        let tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(tidy(&member.authority)))
            .domain_name(name)
            .identity(self.pem())
            .timeout(KEEPALIVE_TIMEOUT);
        Ok(Endpoint::from_shared(format!("https://{}", member.address.trim()))?
            .tls_config(tls)?
            .connect_timeout(KEEPALIVE_TIMEOUT)
            .initial_connection_window_size(DIALLED_WINDOW_BYTES)
            // This counts over the connection's life, so any number would end it some day.
            .http2_max_local_error_reset_streams(None)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .keep_alive_while_idle(true))
    }
}

/// Tells the nodes of a cluster apart by their certificates.
#[derive(Debug)]
pub struct Members(Vec<(NodeId, String, Authority)>);

impl Members {
    /// The nodes of `cluster`.
    pub fn new(cluster: &Cluster) -> Result<Self> {
        let members = cluster.trust.nodes().iter().map(|node| {
            let authority = Authority::parse(&cluster.member(node).authority)?;
            Ok((node, cluster.trust.name(node).to_owned(), authority))
        });
        let members: Vec<_> = members.collect::<Result<_>>()?;
        ensure!(!members.is_empty(), "the cluster has no node");
        Ok(Self(members))
    }

    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }

    /// The one node that `chain` proves its holder to be.
    pub fn identify(&self, chain: &[CertificateDer<'_>]) -> Result<NodeId, rustls::Error> {
        let no_name = rustls::Error::from(CertificateError::NotValidForName);
        let mut outcome = Err(no_name.clone());
        for (node, name, authority) in &self.0 {
            match (authority.vouches_for_caller(name, chain), &outcome) {
                (Ok(()), Ok(_)) => return Err(no_name),
                (Ok(()), Err(_)) => outcome = Ok(*node),
                (Err(error), Err(_)) if error != no_name => outcome = Err(error),
                (Err(_), _) => {}
            }
        }
        outcome
    }

    /// Handshake signatures are checked alike whichever the authority.
    fn any(&self) -> &dyn ClientCertVerifier {
        &*self.0[0].2.verifier
    }
}

impl ClientCertVerifier for Members {
    fn root_hint_subjects(&self) -> &[rustls::DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.identify(&[std::slice::from_ref(leaf), intermediates].concat())?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.any().verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.any().verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.any().supported_verify_schemes()
    }
}
