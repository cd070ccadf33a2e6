//! How an engine signs and checks statements, which it does only to change its era.

use std::fmt;

use asymbft_proof::{ClusterFile, Signature, Statement};
use asymbft_trust::NodeId;

/// A node's key, and its judgement of certificates. Each error is a sentence for an operator.
pub trait Keys: fmt::Debug + Send + Sync {
    /// This node's signature.
    fn sign(&self, statement: &Statement) -> Result<Signature, String>;

    /// The member of `file` that has made `signature`, and that signature as it is to be kept and
    /// passed on: with only what the check has used.
    fn check(
        &self,
        file: &ClusterFile,
        statement: &Statement,
        signature: &Signature,
    ) -> Result<(NodeId, Signature), String>;

    /// Whether a node could run with the file's addresses and authorities.
    fn vet(&self, file: &ClusterFile) -> Result<(), String>;
}

/// The keys of a node that stays in its first era.
#[derive(Debug)]
pub(crate) struct NoKeys;

const NO_KEYS: &str = "this node has no keys, so its era cannot change";

impl Keys for NoKeys {
    fn sign(&self, _: &Statement) -> Result<Signature, String> {
        Err(NO_KEYS.to_owned())
    }

    fn check(
        &self,
        _: &ClusterFile,
        _: &Statement,
        _: &Signature,
    ) -> Result<(NodeId, Signature), String> {
        Err(NO_KEYS.to_owned())
    }

    fn vet(&self, _: &ClusterFile) -> Result<(), String> {
        Err(NO_KEYS.to_owned())
    }
}
