//! Checks proofs against a cluster.

use std::sync::Arc;

use asymbft_trust::{NodeId, NodeSet, Trust};
use webpki::EndEntityCert;

use crate::belief::{Belief, Criterion};
use crate::certificates::{self, Authority};
use crate::cluster_file::ClusterFile;
use crate::error::{Flaw, Refusal, SetupError, excerpt};
use crate::proof::{Proof, Signature};
use crate::statement::{Fact, Statement, spell_id};

/// One cluster's id, trust and authorities.
#[derive(Clone, Debug)]
pub struct Verifier {
    cluster: String,
    era: [u8; 32],
    trust: Arc<Trust>,
    /// In the order of the nodes.
    authorities: Vec<Authority>,
}

impl Verifier {
    /// Reads the text of a cluster file. Whoever can change that file can forge any proof.
    pub fn parse(cluster_file: &str) -> Result<Self, SetupError> {
        let file = ClusterFile::parse(cluster_file).map_err(SetupError)?;
        let authorities = file.authorities.iter().map(String::as_str);
        Self::new(&file.id, file.digest, file.trust.into(), authorities)
    }

    /// The same for a file that is read already, with its authorities in the order of the nodes.
    #[doc(hidden)]
    pub fn new<'a>(
        id: &str,
        era: [u8; 32],
        trust: Arc<Trust>,
        mut authorities: impl Iterator<Item = &'a str>,
    ) -> Result<Self, SetupError> {
        let authorities = trust.names(trust.nodes()).into_iter().map(|name| {
            authorities.next().and_then(Authority::parse).ok_or_else(|| {
                SetupError(format!("members.{name}: the authority is not a certificate in PEM"))
            })
        });
        let authorities = authorities.collect::<Result<_, _>>()?;
        Ok(Self { cluster: spell_id(id), era, trust, authorities })
    }

    /// The cluster's trust, which has the nodes' names.
    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    /// Looks up the names in `belief`.
    pub fn criterion(&self, belief: &Belief) -> Result<Criterion, SetupError> {
        Criterion::new(&self.trust, belief)
    }

    /// How this cluster's nodes state `fact`.
    pub fn statement(&self, fact: Fact) -> Statement {
        Statement { cluster: self.cluster.clone(), era: self.era, fact }
    }

    /// Returns who has signed, if the statement is about this cluster, every signature is good,
    /// and the signers meet `criterion`, which must be this verifier's.
    pub fn verify(&self, proof: &Proof, criterion: &Criterion) -> Result<NodeSet, Refusal> {
        self.check_cluster(&proof.statement)?;
        let mut signers = NodeSet::EMPTY;
        for signature in &proof.signatures {
            if !signers.insert(self.check_signature(&proof.statement, signature)?) {
                return Err(Refusal::Repeated(signature.node.clone()));
            }
        }
        if !criterion.is_met_by(signers) {
            let (signers, wanted) = (self.trust.show(signers), criterion.to_string());
            return Err(Refusal::TooFew { signers, wanted });
        }
        Ok(signers)
    }

    /// Checks only that `statement` is about this cluster.
    pub fn check_cluster(&self, statement: &Statement) -> Result<(), Refusal> {
        if statement.cluster != self.cluster {
            Err(Refusal::OtherCluster(excerpt(&statement.cluster)))
        } else if statement.era != self.era {
            Err(Refusal::OtherEra(hex::encode(statement.era)))
        } else {
            Ok(())
        }
    }

    /// Checks only one signature, and returns whose it is.
    pub fn check_signature(
        &self,
        statement: &Statement,
        signature: &Signature,
    ) -> Result<NodeId, Refusal> {
        let name = &signature.node;
        let node = self.trust.node(name).ok().filter(|&node| self.trust.name(node) == name);
        let node = node.ok_or_else(|| Refusal::Stranger(excerpt(name)))?;
        self.check_signer(node, statement, signature)
            .map_err(|flaw| Refusal::Signature(name.clone(), flaw))?;
        Ok(node)
    }

    fn check_signer(
        &self,
        node: NodeId,
        statement: &Statement,
        Signature { time, certificates, signature, .. }: &Signature,
    ) -> Result<(), Flaw> {
        let chain = certificates::chain(certificates)?;
        let (leaf, intermediates) = chain.split_first().ok_or(Flaw::Unreadable)?;
        let leaf = EndEntityCert::try_from(leaf).map_err(|_| Flaw::Unreadable)?;
        let passes_as = |node: NodeId| {
            let authority = &self.authorities[node.index()];
            authority.vouches(self.trust.name(node), &leaf, intermediates, *time)
        };
        passes_as(node)?;
        // Where nodes share an authority, one key must not speak for two of them.
        let mut others = (self.trust.nodes() - node.into()).iter();
        if let Some(other) = others.find(|&other| passes_as(other).is_ok()) {
            return Err(Flaw::TwoNames(self.trust.name(other).to_owned()));
        }
        let is_signed = certificates::has_signed(&leaf, &statement.signed_text(*time), signature);
        if is_signed { Ok(()) } else { Err(Flaw::Mismatch) }
    }
}
