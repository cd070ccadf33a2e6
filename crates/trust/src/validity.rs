//! Whether the nodes' statements of trust fit together.

use foldhash::HashSet;

use crate::budget::Budget;
use crate::colouring;
use crate::goal::Goal;
use crate::trust::Stance;
use crate::{Formula, NodeId, NodeSet, TooHard, Trust};

/// Gate evaluations allowed for one check: some seconds.
const STEPS: u64 = 1_000_000_000;

/// The answer of [`Trust::check`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Consistent and available.
    Valid,
    /// Not valid, as the witness shows.
    Invalid(Witness),
    /// The search ran out of steps, so nothing is known.
    TooHard,
}

/// A concrete failure that invalid trust allows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Witness {
    /// Two quorums overlap only in nodes that both owners think may fail together.
    Inconsistent {
        /// The two nodes, which may be one node twice.
        nodes: [NodeId; 2],
        /// A quorum of each.
        quorums: [NodeSet; 2],
        /// The overlap.
        faulty: NodeSet,
    },
    /// A failure that the node expects leaves it without a quorum.
    Unavailable {
        /// The node.
        node: NodeId,
        /// The failure.
        faulty: NodeSet,
    },
}

impl Witness {
    /// The witness in a sentence.
    pub fn describe(&self, trust: &Trust) -> String {
        match *self {
            Self::Inconsistent { nodes: [a, b], quorums, faulty } => {
                let [first, second] = quorums.map(|quorum| trust.show(quorum));
                let (one, other) = (trust.name(a), trust.name(b));
                let (owners, think) = match a == b {
                    true => (format!("{one} has the quorums {first} and {second}"), "it thinks"),
                    false => (
                        format!("{one} has the quorum {first} and {other} has the quorum {second}"),
                        "both think",
                    ),
                };
                let overlap = match faulty.is_empty() {
                    true => "do not overlap".to_owned(),
                    false => {
                        format!("overlap only in {}, which {think} may fail", trust.show(faulty))
                    }
                };
                format!(
                    "{owners}; they {overlap}, so the two could decide differently. \
                     Make the quorums larger, or let fewer nodes fail"
                )
            }
            Self::Unavailable { node, faulty } => format!(
                "{} thinks that {} may fail, but has no quorum without them. \
                 Make the quorums smaller, or let fewer nodes fail",
                trust.name(node),
                trust.show(faulty)
            ),
        }
    }
}

impl Trust {
    /// Checks consistency and availability. Where quorums are the complements of the fail-prone
    /// sets, that is the B3 condition, and Q3 if all nodes trust alike.
    pub fn check(&self) -> Verdict {
        match self.find_witness(&mut Budget::new(STEPS)) {
            Ok(None) => Verdict::Valid,
            Ok(Some(witness)) => Verdict::Invalid(witness),
            Err(TooHard) => Verdict::TooHard,
        }
    }

    pub(crate) fn find_witness(&self, budget: &mut Budget) -> Result<Option<Witness>, TooHard> {
        // Nodes with equal trust pose the same questions, so the first speaks for them all.
        let mut views = Vec::new();
        let mut view_of = vec![0; self.nodes().len()];
        for owners in self.alike() {
            owners.iter().for_each(|owner| view_of[owner.index()] = views.len());
            views.extend(owners.iter().take(1).map(|node| View::new(self, node)));
        }
        for view in &views {
            if let Some(witness) = self.unavailable(view, budget)? {
                return Ok(Some(witness));
            }
        }
        let mut cleared = HashSet::default();
        for pair in self.distinct_pairs() {
            let [a, b] = pair.map(|node| view_of[node.index()]);
            if cleared.insert((a.min(b), a.max(b)))
                && !views[a].too_large_to_clash(&views[b], self.nodes().len())
                && let Some(witness) = self.inconsistent(&views[a], &views[b], budget)?
            {
                return Ok(Some(witness));
            }
        }
        Ok(None)
    }

    /// All pairs of nodes, and each node with itself, up to swapping twins.
    fn distinct_pairs(&self) -> Vec<[NodeId; 2]> {
        let (families, mut pairs) = (self.twins(), Vec::new());
        for (index, family) in families.iter().enumerate() {
            let others = families[index + 1..].iter().filter_map(|other| other.iter().next());
            let partners = family.iter().take(2).chain(others);
            pairs.extend(partners.filter_map(|partner| Some([family.iter().next()?, partner])));
        }
        pairs
    }

    /// Looks for an expected failure that is also a kernel.
    fn unavailable(&self, view: &View, budget: &mut Budget) -> Result<Option<Witness>, TooHard> {
        let Stance { quorums, kernels, survivors } = view.stance;
        if quorums == survivors {
            return Ok(None);
        }
        let goals = [Goal::new(survivors, [true, false]), Goal::new(kernels, [false, true])];
        Ok(colouring::solve(self.nodes(), &goals, budget)?.map(|[_, faulty]| {
            Witness::Unavailable { node: view.node, faulty: shrink(faulty, kernels) }
        }))
    }

    /// Looks for a split into nodes only in `a`'s quorum, only in `b`'s, and faulty ones in both.
    fn inconsistent(
        &self,
        a: &View,
        b: &View,
        budget: &mut Budget,
    ) -> Result<Option<Witness>, TooHard> {
        let mut goals = vec![
            Goal::new(&a.stance.quorums, [true, false, true]),
            Goal::new(&b.stance.quorums, [false, true, true]),
            Goal::new(&a.stance.survivors, [true, true, false]),
        ];
        if a.stance.survivors != b.stance.survivors {
            goals.push(Goal::new(&b.stance.survivors, [true, true, false]));
        }
        Ok(colouring::solve(self.nodes(), &goals, budget)?.map(|[only_a, only_b, both]| {
            let quorums = [
                shrink(only_a | both, &a.stance.quorums),
                shrink(only_b | both, &b.stance.quorums),
            ];
            let faulty = quorums[0] & quorums[1];
            Witness::Inconsistent { nodes: [a.node, b.node], quorums, faulty }
        }))
    }
}

/// A minimal set of `family` inside `set`.
fn shrink(set: NodeSet, family: &Formula) -> NodeSet {
    set.iter().fold(set, |set, node| {
        let smaller = set - node.into();
        if family.holds(smaller) { smaller } else { set }
    })
}

/// One node's trust, with what makes it quick to compare with thousands of others.
struct View<'a> {
    node: NodeId,
    stance: &'a Stance,
    quorum_floor: usize,
    survivor_floor: usize,
}

impl<'a> View<'a> {
    fn new(trust: &'a Trust, node: NodeId) -> Self {
        let stance = trust.stance(node);
        Self {
            node,
            stance,
            quorum_floor: stance.quorums.simplified().size_floor(),
            survivor_floor: stance.survivors.simplified().size_floor(),
        }
    }

    /// Whether any two quorums overlap in more nodes than may fail.
    fn too_large_to_clash(&self, other: &Self, nodes: usize) -> bool {
        self.quorum_floor + other.quorum_floor + self.survivor_floor.max(other.survivor_floor)
            > 2 * nodes
    }
}
