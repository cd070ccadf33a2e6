//! Nodes that can trade places without changing the trust, as the members of one organisation
//! usually can. What holds for one of them holds for the others.

use crate::blocks::refine;
use crate::budget::Budget;
use crate::{NodeId, NodeSet, TooHard, Trust};

impl Trust {
    /// The nodes, gathered by equal trust.
    pub fn alike(&self) -> Vec<NodeSet> {
        self.gathered(|a, b| self.stance(a) == self.stance(b))
    }

    /// A partition of the nodes, within whose parts any two are twins.
    pub(crate) fn twins(&self) -> Vec<NodeSet> {
        let apart = self.told_apart();
        self.gathered(|a, b| {
            apart[a.index()][b.index()].is_subset(NodeSet::from(a) | b.into())
                && self.mirrors(a, &self.swap(a.into(), b.into()))
        })
    }

    /// Puts each node with the first one that it matches.
    fn gathered(&self, matches: impl Fn(NodeId, NodeId) -> bool) -> Vec<NodeSet> {
        let mut parts: Vec<(NodeId, NodeSet)> = Vec::new();
        for node in self.nodes().iter() {
            match parts.iter_mut().find(|(first, _)| matches(*first, node)) {
                Some((_, part)) => *part |= node.into(),
                None => parts.push((node, node.into())),
            }
        }
        parts.into_iter().map(|(_, part)| part).collect()
    }

    /// For each two nodes, the nodes in whose trust they stand in different gates.
    fn told_apart(&self) -> Vec<Vec<NodeSet>> {
        let mut apart = vec![vec![NodeSet::EMPTY; self.nodes().len()]; self.nodes().len()];
        for owners in self.alike() {
            let mut classes = vec![self.nodes()];
            for stance in owners.iter().take(1).map(|owner| self.stance(owner)) {
                for formula in [&stance.quorums, &stance.survivors] {
                    formula.walk(&mut |gate| refine(&mut classes, gate.nodes()));
                }
            }
            for class in classes {
                for (a, others) in class.iter().map(|a| (a, self.nodes() - class)) {
                    others.iter().for_each(|b| apart[a.index()][b.index()] |= owners);
                }
            }
        }
        apart
    }

    /// The families of twins, gathered where they can trade places as wholes.
    pub(crate) fn orbits(&self, budget: &mut Budget) -> Result<Vec<Vec<NodeSet>>, TooHard> {
        let mut orbits: Vec<Vec<NodeSet>> = Vec::new();
        'families: for family in self.twins() {
            for orbit in orbits.iter_mut().filter(|orbit| orbit[0].len() == family.len()) {
                if self.is_unchanged_by(&self.swap(orbit[0], family), budget)? {
                    orbit.push(family);
                    continue 'families;
                }
            }
            orbits.push(vec![family]);
        }
        Ok(orbits)
    }

    fn is_unchanged_by(&self, swap: &[NodeId], budget: &mut Budget) -> Result<bool, TooHard> {
        for node in self.nodes().iter() {
            budget.spend(16 * self.quorums(node).size())?;
            if !self.mirrors(node, swap) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Each node's new place, when two sets of one size trade places.
    fn swap(&self, one: NodeSet, other: NodeSet) -> Vec<NodeId> {
        let mut places: Vec<_> = self.nodes().iter().collect();
        one.iter().zip(other.iter()).for_each(|(a, b)| places.swap(a.index(), b.index()));
        places
    }

    /// Whether `swap` turns the trust of `node` into that of the node whose place it takes.
    fn mirrors(&self, node: NodeId, swap: &[NodeId]) -> bool {
        let rename = |node: NodeId| swap[node.index()];
        let (one, other) = (self.stance(node), self.stance(rename(node)));
        one.quorums.renamed(&rename) == other.quorums
            && one.survivors.renamed(&rename) == other.survivors
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn orbits(entries: &str) -> String {
        let trust = Trust::parse(&format!("nodes = ['a', 'b', 'c', 'd']\n[trust]\n{entries}"));
        format!("{:?}", trust.unwrap().orbits(&mut Budget::new(u64::MAX)).unwrap())
    }

    #[test]
    fn nodes_that_each_name_themselves_are_twins() {
        let entries = ["a", "b", "c", "d"].map(|me| format!("{me}.quorum = '{me} and 3 of nodes'"));
        assert_eq!(orbits(&entries.join("\n")), "[[{#0, #1, #2, #3}]]");
    }

    #[test]
    fn families_trade_places_only_if_quorums_and_failures_both_allow_it() {
        let failing = |sets| format!("default = {{ quorum = '3 of nodes', may_fail = '{sets}' }}");
        assert_eq!(orbits(&failing("a and b or c and d")), "[[{#0, #1}, {#2, #3}]]");
        assert_eq!(orbits(&failing("a or b")), "[[{#0, #1}], [{#2, #3}]]");
    }
}
