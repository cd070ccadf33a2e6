//! A node's certificates, which follow their files.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use asymbft_common::cluster::Member;
use asymbft_common::files::read_text;
use asymbft_common::identity::{Authority, Identity};
use asymbft_common::listener::Gate;
use asymbft_common::monitor::Refusals;
use asymbft_common::reload::Reloading;

use crate::settings::Settings;

#[derive(Clone)]
pub(crate) struct Certificates {
    /// What members see, and what signs proofs.
    pub(crate) own: Reloading<Identity>,
    /// What clients see, which may be the same.
    towards_clients: Reloading<Identity>,
    /// The node's entry in its era, which new files must fit.
    entry: Arc<Mutex<Option<Member>>>,
}

impl Certificates {
    pub(crate) fn load(
        settings: &Settings,
        name: &str,
        member: Option<Member>,
        refusals: &Refusals,
    ) -> Result<Self> {
        let entry = Arc::new(Mutex::new(member));
        let shared = entry.clone();
        let member = move || shared.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let own = Identity::follow(&settings.certificate, &settings.key, name, member, refusals)?;
        let (certificate, key) = (&settings.client_port_certificate, &settings.client_port_key);
        if key.as_os_str().is_empty() {
            return Ok(Self { towards_clients: own.clone(), own, entry });
        }
        let paths = (certificate.clone(), key.clone());
        let towards_clients = Reloading::follow(&[certificate, key], refusals, move || {
            let identity = Identity::load(&paths.0, &paths.1)?;
            identity.check_as_server().context("client_port_certificate")?;
            Ok(identity)
        })?;
        Ok(Self { own, towards_clients, entry })
    }

    pub(crate) fn check(settings: &Settings, name: &str, member: &Member) -> Result<()> {
        let identity = Identity::load(&settings.certificate, &settings.key)?;
        identity
            .check(name, member)
            .map(drop)
            .with_context(|| settings.certificate.display().to_string())
    }

    pub(crate) fn enter_era(&self, member: Option<Member>) {
        *self.entry.lock().unwrap_or_else(PoisonError::into_inner) = member;
    }

    /// When the first of them, or the node's authority, expires.
    pub(crate) fn expiry(&self) -> i64 {
        self.own.current().accepted_until().min(self.towards_clients.current().accepted_until())
    }

    pub(crate) fn client_gate(&self, settings: &Settings, refusals: &Refusals) -> Result<Gate> {
        if !settings.authenticates_clients() {
            return Ok(Gate::for_anyone(refusals.clone()));
        }
        let path = settings.client_authority.clone();
        let authority = Reloading::follow(&[&settings.client_authority], refusals, move || {
            Authority::parse(&read_text(&path)?).with_context(|| path.display().to_string())
        })?;
        Ok(Gate::for_clients(self.towards_clients.clone(), authority, refusals.clone()))
    }
}
