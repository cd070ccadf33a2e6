//! Closed sets: non-empty sets of nodes in which every member has a quorum.
//!
//! If there is a guild, any two closed sets share one of its members. So what a closed set says is
//! true of the cluster, and not only for one node.

use crate::budget::Budget;
use crate::{NodeSet, TooHard, Trust};

/// Gate evaluations allowed for finding the smallest ones: some hundredths of a second.
const STEPS: u64 = 8_000_000;

impl Trust {
    /// The largest closed set within `set`, or the empty set if there is none.
    pub fn closed_within(&self, mut set: NodeSet) -> NodeSet {
        loop {
            let kept = set.iter().filter(|&node| self.is_quorum(node, set)).collect();
            if kept == set {
                return set;
            }
            set = kept;
        }
    }

    /// Whether `set` contains a closed set.
    pub fn has_closed_set(&self, set: NodeSet) -> bool {
        !self.closed_within(set).is_empty()
    }

    /// All closed sets with the fewest nodes, ordered by their members' names.
    pub fn smallest_closed_sets(&self) -> Result<Vec<NodeSet>, TooHard> {
        let cost = self.nodes().iter().map(|node| self.quorums(node).size()).sum::<u64>();
        let (mut budget, mut found) = (Budget::new(STEPS), Vec::<NodeSet>::new());
        // Pairs of the nodes taken and all nodes that are not ruled out.
        let mut branches = vec![(NodeSet::EMPTY, self.nodes())];
        while let Some((taken, allowed)) = branches.pop() {
            // Dropping members takes a few passes, and there is one more below.
            budget.spend(4 * cost)?;
            let allowed = self.closed_within(allowed);
            let fewest = found.first().map_or(usize::MAX, |set| set.len());
            if !taken.is_subset(allowed) || taken.len() > fewest {
                continue;
            }
            let helpers = match taken.iter().find(|&node| !self.is_quorum(node, taken)) {
                Some(lacking) => self.quorums(lacking).support() & (allowed - taken),
                None if taken.is_empty() => allowed,
                None => {
                    if taken.len() < fewest {
                        found.clear();
                    }
                    found.push(taken);
                    continue;
                }
            };
            if let Some(next) = helpers.iter().next().filter(|_| taken.len() < fewest) {
                branches.extend([(taken, allowed - next.into()), (taken | next.into(), allowed)]);
            }
        }
        found.sort_by(|a, b| a.iter().cmp(b.iter()));
        Ok(found)
    }
}
