//! Splits the nodes into a few colours so that several formulas hold at once.
//!
//! Consistency, availability and smallest sets are all this one question, which is NP-hard. Two
//! things make real trust easy. Nodes that stand in exactly the same gates are interchangeable,
//! so only the number of each colour among them matters. And all that the rest of the search
//! needs to know of earlier choices is how many operands each half-decided gate has lost, so a
//! choice that lost at least as much as one that already failed is not tried.

use foldhash::HashSet;

use crate::blocks::Blocks;
use crate::budget::Budget;
use crate::goal::{Goal, split};
use crate::{Formula, NodeSet, TooHard};

/// How many of the latest failures a new choice is compared with.
const RECENT_FAILURES: usize = 32;

/// The most alternatives of one goal that are solved one by one.
const MAX_CASES: usize = 4;

/// Finds a colouring of `nodes` that meets every goal.
pub(crate) fn solve<const COLOURS: usize>(
    nodes: NodeSet,
    goals: &[Goal<'_, COLOURS>],
    budget: &mut Budget,
) -> Result<Option<[NodeSet; COLOURS]>, TooHard> {
    budget.spend(64 * goals.iter().map(|goal| goal.formula.size()).sum::<u64>())?;
    if !goals.iter().all(|goal| goal.formula.holds(nodes)) {
        return Ok(None);
    }
    if are_too_large(nodes, goals) {
        return Ok(None);
    }
    if let Some((index, cases)) =
        goals.iter().enumerate().find_map(|(index, goal)| Some((index, cases(goal.formula)?)))
    {
        for formula in cases {
            let mut goals = goals.to_vec();
            goals[index].formula = formula;
            if let Some(found) = solve(nodes, &goals, budget)? {
                return Ok(Some(found));
            }
        }
        return Ok(None);
    }
    if let Some(blocks) = Blocks::new(nodes, goals) {
        return blocks.solve(budget);
    }
    let classes =
        interchangeable(nodes, &goals.iter().map(|goal| goal.formula).collect::<Vec<_>>());
    let failures = classes.iter().map(|_| Failures::default()).collect();
    let cost = goals.iter().map(|goal| goal.formula.size()).sum::<u64>() + RECENT_FAILURES as u64;
    let search = &mut Search { goals, classes, failures, cost, budget };
    search.extend([NodeSet::EMPTY; COLOURS], 0)
}

/// Whether counting alone shows that the goals leave out too few nodes to fill the colours.
fn are_too_large<const C: usize>(nodes: NodeSet, goals: &[Goal<'_, C>]) -> bool {
    let most = |colour: usize| {
        let against = goals.iter().filter(|goal| !goal.counts[colour]);
        nodes.len().saturating_sub(against.map(|goal| goal.formula.size_floor()).max().unwrap_or(0))
    };
    (0..C).map(most).sum::<usize>() < nodes.len()
}

/// The alternatives of a short `or` over the same nodes, such as "six organisations or ten nodes".
/// Each of them may fall into blocks, where the whole does not.
fn cases(formula: &Formula) -> Option<&[Formula]> {
    let is_or = formula.threshold() == 1 && formula.nodes().is_empty();
    let is_short = formula.operands() <= MAX_CASES;
    (is_or && is_short && !formula.has_disjoint_operands()).then(|| formula.gates())
}

/// Classes of nodes that no gate tells apart, ordered so that a gate's nodes are neighbours.
pub(crate) fn interchangeable(nodes: NodeSet, formulas: &[&Formula]) -> Vec<NodeSet> {
    let mut classes = vec![nodes];
    for part in [Formula::support, Formula::nodes] {
        for formula in formulas {
            formula.walk(&mut |gate| {
                let halves = classes.iter().flat_map(|&c| [c & part(gate), c - part(gate)]);
                classes = halves.filter(|class| !class.is_empty()).collect();
            });
        }
    }
    classes
}

/// For each half-decided gate, the operands that it has lost.
type Losses = Vec<u32>;

#[derive(Default)]
struct Failures {
    all: HashSet<Losses>,
    recent: std::collections::VecDeque<Losses>,
}

impl Failures {
    fn rule_out(&self, losses: &Losses) -> bool {
        let no_worse = |failed: &Losses| failed.iter().zip(losses).all(|(a, b)| a <= b);
        self.all.contains(losses) || self.recent.iter().any(no_worse)
    }

    fn add(&mut self, losses: Losses) {
        self.recent.truncate(RECENT_FAILURES - 1);
        self.recent.push_front(losses.clone());
        self.all.insert(losses);
    }
}

struct Search<'a, const COLOURS: usize> {
    goals: &'a [Goal<'a, COLOURS>],
    classes: Vec<NodeSet>,
    failures: Vec<Failures>,
    cost: u64,
    budget: &'a mut Budget,
}

impl<const COLOURS: usize> Search<'_, COLOURS> {
    fn extend(
        &mut self,
        colours: [NodeSet; COLOURS],
        depth: usize,
    ) -> Result<Option<[NodeSet; COLOURS]>, TooHard> {
        let Some(&class) = self.classes.get(depth) else { return Ok(Some(colours)) };
        let decided = colours.iter().fold(class, |all, &colour| all | colour);
        let mut splits = Vec::new();
        split(class, colours, 0, &mut splits);
        self.budget.spend(self.cost * splits.len() as u64)?;

        let mut choices: Vec<_> = splits
            .into_iter()
            .filter_map(|colours| Some((self.losses(colours, decided)?, colours)))
            .collect();
        choices.sort_by_cached_key(|(losses, _)| losses.iter().map(|&l| u64::from(l)).sum::<u64>());
        for (losses, colours) in choices {
            if self.failures[depth].rule_out(&losses) {
                continue;
            }
            if let Some(found) = self.extend(colours, depth + 1)? {
                return Ok(Some(found));
            }
            // Remembering takes memory, which the budget bounds too.
            self.budget.spend(256 + 8 * losses.len() as u64)?;
            self.failures[depth].add(losses);
        }
        Ok(None)
    }

    /// What the choices so far have cost, or `None` if a goal is already out of reach.
    fn losses(&self, colours: [NodeSet; COLOURS], decided: NodeSet) -> Option<Losses> {
        let mut losses = Vec::new();
        let reachable = self
            .goals
            .iter()
            .all(|goal| survives(goal.formula, goal.lost(colours), decided, &mut losses));
        reachable.then_some(losses)
    }
}

/// Whether `gate` can still hold without `lost`. Appends one entry per half-decided gate.
fn survives(gate: &Formula, lost: NodeSet, decided: NodeSet, losses: &mut Losses) -> bool {
    if !gate.support().meets(decided) {
        return true;
    }
    if gate.support().is_subset(decided) {
        return gate.holds(decided - lost);
    }
    let first = losses.len();
    let (mut settled, mut doomed) = ((gate.nodes() & lost).len(), 0);
    for operand in gate.gates() {
        match survives(operand, lost, decided, losses) {
            true => {}
            false if operand.support().is_subset(decided) => settled += 1,
            false => doomed += 1,
        }
    }
    losses.push(settled as u32);
    let alive = settled + doomed <= gate.slack();
    if !alive {
        losses[first..].fill(u32::MAX);
    }
    alive
}
