//! Counts and smallest sets for a whole cluster, as far as a small shared allowance reaches.

use foldhash::HashMap;

use crate::budget::Budget;
use crate::{Formula, NodeId, NodeSet, Trust};

/// Gate evaluations allowed for each kind of figure, over all nodes: some hundredths of a second.
const STEPS: u64 = 8_000_000;

/// The answer of [`Trust::figures`]. A figure is `None` where finding it would be slow.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Figures {
    /// Each node's figures, in the order of [`Trust::nodes`].
    pub nodes: Vec<NodeFigures>,
    /// A failure of as few nodes as possible that leaves no guild.
    pub fatal: Option<NodeSet>,
}

/// One node's part of [`Figures`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeFigures {
    /// The node.
    pub node: NodeId,
    /// The number of its minimal quorums.
    pub quorums: Option<u128>,
    /// The number of its minimal kernels.
    pub kernels: Option<u128>,
    /// The fewest other nodes whose loss leaves it without a quorum. Empty if no loss does.
    pub blocked_by: Option<NodeSet>,
}

impl Trust {
    /// The figures that describe this trust. The same trust always gives the same figures.
    pub fn figures(&self) -> Figures {
        let (mut counting, mut searching) = (Budget::new(STEPS), Budget::new(STEPS));
        let (mut counts, mut smallest) = (HashMap::default(), HashMap::default());
        let mut smallest_of = |formula: Formula| {
            *smallest.entry(formula).or_insert_with_key(|formula: &Formula| {
                formula.smallest_within(&mut searching).map(Option::unwrap_or_default).ok()
            })
        };
        let nodes = self.nodes().iter().map(|node| {
            let [quorums, kernels] = [self.quorums(node), self.kernels(node)].map(|formula| {
                *counts.entry(formula).or_insert_with(|| formula.count_within(&mut counting))
            });
            // Nodes that trust alike share one search, unless its answer names them.
            let blocked_by = match smallest_of(self.kernels(node).clone()) {
                Some(set) if !set.contains(node) => Some(set),
                _ => smallest_of(self.kernels(node).given(NodeSet::EMPTY, node.into())),
            };
            NodeFigures { node, quorums, kernels, blocked_by }
        });
        Figures { nodes: nodes.collect(), fatal: self.fatal_within(&mut Budget::new(STEPS)).ok() }
    }
}
