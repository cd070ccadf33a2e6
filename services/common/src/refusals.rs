//! Counts and logs whoever is turned away.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;

/// A metric with one label.
pub type Labelled<M> = Family<[(&'static str, String); 1], M>;

/// Why someone is turned away.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{why}")]
pub struct Refusal {
    reason: &'static str,
    why: String,
}

impl Refusal {
    /// `reason` is the metric's label, and `why` gives the cause and the fix.
    pub fn new(reason: &'static str, why: String) -> Self {
        Self { reason, why }
    }
}

/// Counts every refusal, and logs one per reason and second, so that a stranger cannot fill a disk.
#[derive(Clone, Debug, Default)]
pub struct Refusals {
    pub(crate) counts: Labelled<Counter>,
    logged: Arc<Mutex<HashMap<&'static str, Instant>>>,
}

impl Refusals {
    /// Reports that `who` was turned away.
    pub fn report(&self, who: &str, Refusal { reason, why }: &Refusal) {
        let mut logged = self.logged.lock().unwrap_or_else(PoisonError::into_inner);
        if logged.get(reason).is_none_or(|at| at.elapsed() > Duration::from_secs(1)) {
            logged.insert(reason, Instant::now());
            tracing::warn!(reason, "refused {who}: {why}");
        }
        self.counts.get_or_create(&[("reason", (*reason).to_owned())]).inc();
    }
}
