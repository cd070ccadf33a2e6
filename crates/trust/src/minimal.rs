//! Listing, counting and finding the minimal sets of a formula.

use crate::budget::Budget;
use crate::colouring;
use crate::goal::Goal;
use crate::{Formula, NodeId, NodeSet, TooHard};

/// Gate evaluations allowed for one count or one smallest set: some tenths of a second.
const STEPS: u64 = 30_000_000;

impl Formula {
    /// The sets of the family from which no node can be dropped, one at a time, in a fixed order.
    pub fn minimal_sets(&self) -> impl Iterator<Item = NodeSet> + '_ {
        let mut search = Search::new(self);
        std::iter::from_fn(move || search.next(&mut Budget::new(u64::MAX)).ok()?)
    }

    /// All minimal sets, unless there are more than `limit` or they are too slow to find.
    pub fn minimal_sets_up_to(&self, limit: usize) -> Option<Vec<NodeSet>> {
        if self.simplified().count_without_listing().is_some_and(|count| count > limit as u128) {
            return None;
        }
        let (mut search, mut budget) = (Search::new(self), Budget::new(STEPS));
        let mut sets = Vec::new();
        while let Some(set) = search.next(&mut budget).ok()? {
            if sets.len() == limit {
                return None;
            }
            sets.push(set);
        }
        Some(sets)
    }

    /// The number of minimal sets, unless counting would be slow.
    pub fn count_minimal_sets(&self) -> Option<u128> {
        self.count_within(&mut Budget::new(STEPS))
    }

    pub(crate) fn count_within(&self, budget: &mut Budget) -> Option<u128> {
        self.simplified().count_without_listing().or_else(|| {
            budget.spend(self.size()).ok()?;
            let (mut search, mut count) = (Search::new(self), 0);
            while search.next(budget).ok()?.is_some() {
                count += 1;
            }
            Some(count)
        })
    }

    /// Where each node is named once, a minimal set is a choice of exactly `threshold` operands
    /// and a minimal set of each.
    fn count_without_listing(&self) -> Option<u128> {
        if !self.has_disjoint_operands() {
            return None;
        }
        let mut ways = vec![0u128; self.threshold() + 1];
        ways[0] = 1;
        let counts = self.nodes().iter().map(|_| Some(1));
        for count in counts.chain(self.gates().iter().map(Self::count_without_listing)) {
            let count = count?;
            for chosen in (1..ways.len()).rev() {
                ways[chosen] = ways[chosen].checked_add(ways[chosen - 1].checked_mul(count)?)?;
            }
        }
        ways.pop()
    }

    /// A set of the family with the fewest nodes, or `None` if the family is empty.
    pub fn smallest_set(&self) -> Result<Option<NodeSet>, TooHard> {
        self.smallest_within(&mut Budget::new(STEPS))
    }

    pub(crate) fn smallest_within(&self, budget: &mut Budget) -> Result<Option<NodeSet>, TooHard> {
        self.simplified().smallest_by_parts(budget)
    }

    /// Where operands cannot share a node, or only one is needed, the cheapest ones win.
    fn smallest_by_parts(&self, budget: &mut Budget) -> Result<Option<NodeSet>, TooHard> {
        if self.threshold() > 1 && !self.has_disjoint_operands() {
            return self.smallest_by_search(budget);
        }
        let mut parts: Vec<_> = self.nodes().iter().map(NodeSet::from).collect();
        for gate in self.gates() {
            parts.extend(gate.smallest_by_parts(budget)?);
        }
        parts.sort_by_key(|part| part.len());
        let cheapest = parts.get(..self.threshold());
        Ok(cheapest.map(|parts| parts.iter().fold(NodeSet::EMPTY, |set, &part| set | part)))
    }

    fn smallest_by_search(&self, budget: &mut Budget) -> Result<Option<NodeSet>, TooHard> {
        let named = self.support();
        for size in self.size_floor()..=named.len() {
            let rest = Formula::among(named.len() - size, named);
            let goals = [Goal::new(self, [true, false]), Goal::new(&rest, [false, true])];
            if let Some([set, _]) = colouring::solve(named, &goals, budget)? {
                return Ok(Some(set));
            }
        }
        Ok(None)
    }

    /// Whether some set between `low` and `high` might turn true by gaining `node`.
    fn may_hinge_on(&self, node: NodeId, low: NodeSet, high: NodeSet) -> bool {
        self.support().contains(node)
            && !self.holds(low)
            && self.holds(high)
            && (self.nodes().contains(node)
                || self.gates().iter().any(|gate| gate.may_hinge_on(node, low, high)))
    }
}

/// Takes or leaves one node after another, and gives up on a branch as soon as a node that it
/// took cannot matter any more.
///
/// The nodes of one gate come in a row, so that a dead end shows before other gates multiply it.
struct Search {
    formula: Formula,
    size: u64,
    order: Vec<NodeId>,
    /// Pairs of the nodes taken and the nodes still open, which are the last ones in `order`.
    branches: Vec<(NodeSet, NodeSet)>,
}

impl Search {
    fn new(formula: &Formula) -> Self {
        let formula = formula.simplified();
        let classes = colouring::interchangeable(formula.support(), &[&formula]);
        let order = classes.into_iter().flat_map(NodeSet::iter).collect();
        let branches = vec![(NodeSet::EMPTY, formula.support())];
        Self { size: formula.size(), formula, order, branches }
    }

    fn next(&mut self, budget: &mut Budget) -> Result<Option<NodeSet>, TooHard> {
        let formula = &self.formula;
        while let Some((taken, mut open)) = self.branches.pop() {
            budget.spend(self.size * (1 + taken.len() as u64))?;
            let matters = |node| formula.may_hinge_on(node, taken - node.into(), taken | open);
            if !formula.holds(taken | open) || !taken.iter().all(matters) {
                continue;
            }
            if formula.holds(taken) {
                return Ok(Some(taken));
            }
            if let Some(&node) = self.order.get(self.order.len() - open.len()) {
                open.remove(node);
                self.branches.extend([(taken, open), (taken | node.into(), open)]);
            }
        }
        Ok(None)
    }
}
