//! A service's own certificate and key.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig, SignatureScheme};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};

pub use crate::authority::Authority;
use crate::authority::named;
use crate::cluster::{DEALER, Member};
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
    /// [`check`](Self::check) against what `member` gives at the time. A node that is no member has
    /// nothing to be checked against.
    pub fn follow(
        certificate: &Path,
        key: &Path,
        name: &str,
        member: impl Fn() -> Option<Member> + Send + 'static,
        refusals: &Refusals,
    ) -> Result<Reloading<Self>> {
        let (paths, name) = ([certificate, key].map(Path::to_owned), name.to_owned());
        Reloading::follow(&[certificate, key], refusals, move || {
            let identity = Self::load(&paths[0], &paths[1])?;
            let accepted_until = match member() {
                Some(member) => identity.check(&name, &member),
                None => identity.check_uses(true).map(|()| identity.expiry()),
            };
            let accepted_until = accepted_until.with_context(|| paths[0].display().to_string())?;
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

    /// Whether the certificate has this name, whoever has issued it.
    pub fn names(&self, name: &str) -> bool {
        self.key.cert.first().is_some_and(|leaf| named(leaf, name).is_ok())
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

    /// A caller that takes only a server from the authority of `member`.
    pub(crate) fn client(&self, member: &Member) -> Result<ClientConfig> {
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(Authority::parse(&member.authority)?.roots);
        Ok(config.with_client_cert_resolver(self.resolver()))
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
