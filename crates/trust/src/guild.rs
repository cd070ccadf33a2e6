//! Where a given failure leaves each node.

use crate::{NodeSet, Trust};

/// The nodes, sorted by what one failure means for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    /// The nodes that failed.
    pub faulty: NodeSet,
    /// Correct nodes that allowed for this failure.
    pub wise: NodeSet,
    /// Correct nodes that did not.
    pub naive: NodeSet,
    /// The largest set of wise nodes that holds a quorum of each of its members.
    pub guild: NodeSet,
}

impl Trust {
    /// Who is wise, naive and in the guild when exactly `faulty` fail.
    pub fn standing(&self, faulty: NodeSet) -> Standing {
        let correct = self.nodes() - faulty;
        let wise: NodeSet = correct.iter().filter(|&node| self.may_fail(node, faulty)).collect();
        Standing { faulty, wise, naive: correct - wise, guild: self.closed_within(wise) }
    }
}
