//! Whose word is enough.

use std::fmt;
use std::sync::Arc;

use asymbft_trust::{Formula, NodeSet, Trust};

use crate::error::SetupError;

/// Whom the reader of a proof believes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Belief {
    /// Any set of nodes in which every member has a quorum.
    #[default]
    ClosedSet,
    /// Any quorum of the node with this name.
    As(String),
    /// Any set that satisfies this expression, in the language of the trust file.
    Quorum(String),
}

/// A [`Belief`] whose names are known to be those of a cluster. It prints as what it asks for.
#[derive(Clone, Debug)]
pub struct Criterion {
    trust: Arc<Trust>,
    /// None for a closed set.
    quorums: Option<Formula>,
    words: String,
}

impl Criterion {
    pub(crate) fn new(trust: &Arc<Trust>, belief: &Belief) -> Result<Self, SetupError> {
        let (quorums, words) = match belief {
            Belief::ClosedSet => (None, "a closed set".to_owned()),
            Belief::As(name) => {
                let node = trust.node(name).map_err(|error| SetupError(error.to_string()))?;
                (Some(trust.quorums(node).clone()), format!("a quorum of {}", trust.name(node)))
            }
            Belief::Quorum(expression) => {
                let formula = trust.parse_quorum(expression);
                let formula = formula.map_err(|error| SetupError(error.to_string()))?;
                let words = trust.spell(&formula).to_string();
                (Some(formula), words)
            }
        };
        if quorums.as_ref().is_some_and(|quorums| quorums.holds(NodeSet::EMPTY)) {
            let why =
                "that quorum needs no signature, so it would accept anything; name some nodes";
            return Err(SetupError(why.to_owned()));
        }
        Ok(Self { trust: trust.clone(), quorums, words })
    }

    /// Whether the word of `signers` is enough.
    pub fn is_met_by(&self, signers: NodeSet) -> bool {
        match &self.quorums {
            Some(quorums) => quorums.holds(signers),
            None => self.trust.has_closed_set(signers & self.trust.nodes()),
        }
    }

    /// The nodes whose word can matter.
    pub fn candidates(&self) -> NodeSet {
        self.quorums.as_ref().map_or(self.trust.nodes(), Formula::support)
    }
}

impl fmt::Display for Criterion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.words)
    }
}
