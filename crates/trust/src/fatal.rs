//! The smallest failure that leaves no guild. A failure that holds a fatal one is fatal too.

use crate::budget::Budget;
use crate::{Formula, NodeSet, TooHard, Trust};

/// Gate evaluations allowed in the search.
const STEPS: u64 = 50_000_000;

impl Trust {
    /// A failure of as few nodes as possible that leaves no guild.
    pub fn smallest_fatal_set(&self) -> Result<NodeSet, TooHard> {
        self.fatal_within(&mut Budget::new(STEPS))
    }

    pub(crate) fn fatal_within(&self, budget: &mut Budget) -> Result<NodeSet, TooHard> {
        let nodes = self.nodes();
        let upset = self.smallest_upset(budget)?.unwrap_or(nodes);
        let cost = nodes.iter().map(|node| 4 + 2 * self.quorums(node).size()).sum();
        let mut search = Search { trust: self, families: Vec::new(), cost, budget };
        if search.is_fatal(upset)? {
            return Ok(upset);
        }
        for orbit in self.orbits(search.budget)? {
            search.families.extend(orbit.into_iter().enumerate().map(|(at, set)| (set, at > 0)));
        }
        let mut best = search.shrink(nodes)?;
        while best.len() > upset.len()
            && let Some(smaller) = search.extend(NodeSet::EMPTY, 0, best.len() - 1, 0)?
        {
            best = search.shrink(smaller)?;
        }
        Ok(best)
    }

    /// The smallest failure that leaves some correct node naive or blocked. After any smaller one
    /// the correct nodes are a guild. Where all trust alike, it is fatal.
    fn smallest_upset(&self, budget: &mut Budget) -> Result<Option<NodeSet>, TooHard> {
        let is_symmetric = self.alike().len() == 1;
        let families = if is_symmetric { vec![self.nodes()] } else { self.twins() };
        let mut upsets = Vec::new();
        for node in families.iter().filter_map(|family| family.iter().next()) {
            let stance = self.stance(node);
            let healthy = Formula::all(vec![stance.survivors.clone(), stance.quorums.clone()]);
            let correct = if is_symmetric { NodeSet::EMPTY } else { node.into() };
            upsets.extend(healthy.given(correct, NodeSet::EMPTY).dual().smallest_within(budget)?);
        }
        Ok(upsets.into_iter().min_by_key(|set| set.len()))
    }
}

/// Tries the failures of one size, up to swapping twins and whole families of them.
struct Search<'a> {
    trust: &'a Trust,
    /// Families of twins, and whether each can trade places with the one before it.
    families: Vec<(NodeSet, bool)>,
    cost: u64,
    budget: &'a mut Budget,
}

impl Search<'_> {
    fn is_fatal(&mut self, faulty: NodeSet) -> Result<bool, TooHard> {
        self.budget.spend(self.cost)?;
        Ok(self.trust.standing(faulty).guild.is_empty())
    }

    fn shrink(&mut self, fatal: NodeSet) -> Result<NodeSet, TooHard> {
        fatal.iter().try_fold(fatal, |fatal, node| {
            let smaller = fatal - node.into();
            Ok(if self.is_fatal(smaller)? { smaller } else { fatal })
        })
    }

    /// Adds `left` nodes from the families from `next` on. The family before gave `previous`.
    fn extend(
        &mut self,
        faulty: NodeSet,
        next: usize,
        left: usize,
        previous: usize,
    ) -> Result<Option<NodeSet>, TooHard> {
        if left == 0 {
            return Ok(self.is_fatal(faulty)?.then_some(faulty));
        }
        let Some(&(family, follows)) = self.families.get(next) else { return Ok(None) };
        self.budget.spend(2)?;
        let most = left.min(if follows { previous } else { family.len() });
        for count in (0..=most).rev() {
            let faulty = faulty | family.iter().take(count).collect();
            if let Some(fatal) = self.extend(faulty, next + 1, left - count, count)? {
                return Ok(Some(fatal));
            }
        }
        Ok(None)
    }
}
