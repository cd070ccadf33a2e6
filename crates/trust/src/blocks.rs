//! A quick way to colour nodes that fall into organisations.
//!
//! Most trust is a few wide thresholds whose operands each look at one small block of nodes. All
//! that matters about a block is then how many operands it costs each threshold, and picking one
//! such cost per block is a small knapsack. Sums of the cheapest costs usually settle it at once.

use foldhash::HashSet;

use crate::budget::Budget;
use crate::goal::{Goal, split};
use crate::{Formula, NodeSet, TooHard};

/// The most thresholds that may span blocks.
const MAX_WIDE: usize = 6;
/// The most ways to colour one block.
const MAX_SPLITS: usize = 4096;

/// A number of operands for each wide threshold.
type Cost = [usize; MAX_WIDE];

/// A gate, and the index of the goal that it is a part of.
type Part<'a> = (usize, &'a Formula);

/// Goals, taken apart into conditions within one block and thresholds across blocks.
pub(crate) struct Blocks<'a, const C: usize> {
    goals: &'a [Goal<'a, C>],
    wide: Vec<Part<'a>>,
    blocks: Vec<Block<'a>>,
}

#[derive(Default)]
struct Block<'a> {
    nodes: NodeSet,
    /// Interchangeable nodes.
    classes: Vec<NodeSet>,
    /// Gates that must hold.
    conditions: Vec<Part<'a>>,
    /// Operands, each with the index of its wide threshold.
    operands: Vec<(usize, &'a Formula)>,
}

impl<'a, const C: usize> Blocks<'a, C> {
    /// `None` if the goals do not fall apart in this way.
    pub(crate) fn new(nodes: NodeSet, goals: &'a [Goal<'a, C>]) -> Option<Self> {
        let parts = goals.iter().enumerate().flat_map(|(index, goal)| {
            let gates = match goal.formula.slack() {
                0 => goal.formula.gates(),
                _ => std::slice::from_ref(goal.formula),
            };
            gates.iter().map(move |gate| (index, gate))
        });
        let (wide, narrow): (Vec<_>, Vec<_>) =
            parts.partition(|(_, gate)| 3 * gate.support().len() > nodes.len());
        if wide.len() > MAX_WIDE {
            return None;
        }
        let operands = wide.iter().enumerate().flat_map(|(index, &(_, gate))| {
            gate.gates().iter().map(move |operand| (index, operand))
        });
        let supports = operands.clone().chain(narrow.iter().copied()).map(|(_, g)| g.support());
        let mut blocks: Vec<_> = components(nodes, supports)
            .into_iter()
            .map(|nodes| Block { nodes, ..Block::default() })
            .collect();
        let above = goals.iter().map(|goal| goal.formula).chain(wide.iter().map(|part| part.1));
        for block in &mut blocks {
            let is_inside = |(_, gate): &Part<'_>| gate.support().meets(block.nodes);
            block.conditions = narrow.iter().copied().filter(is_inside).collect();
            block.operands = operands.clone().filter(is_inside).collect();
            block.classify(above.clone());
        }
        let are_small = blocks.iter().all(|block| block.splits(C) <= MAX_SPLITS);
        (blocks.len() > 1 && are_small).then_some(Self { goals, wide, blocks })
    }

    /// Finds a colouring that meets every goal, each of which must hold on some set.
    pub(crate) fn solve(&self, budget: &mut Budget) -> Result<Option<[NodeSet; C]>, TooHard> {
        let mut choices: Vec<Vec<Choice<C>>> = Vec::new();
        for block in &self.blocks {
            let mut earlier = self.blocks.iter().zip(&choices);
            choices.push(match earlier.find(|(other, _)| self.are_alike(block, other)) {
                Some((_, known)) => {
                    known.iter().map(|choice| choice.moved_to(block.nodes)).collect()
                }
                None => self.choices(block, budget)?,
            });
        }
        if choices.iter().any(Vec::is_empty) {
            return Ok(None);
        }
        let mut slack = Cost::default();
        slack.iter_mut().zip(&self.wide).for_each(|(slack, (_, gate))| *slack = gate.slack());
        Knapsack::new(&choices, self.wide.len(), budget)?.pick(0, slack, budget)
    }

    /// Whether both are plain organisations of one size, which the goals treat in the same way.
    fn are_alike(&self, a: &Block<'_>, b: &Block<'_>) -> bool {
        let match_up = |a: &[Part<'_>], b: &[Part<'_>]| {
            a.len() == b.len()
                && a.iter().zip(b).all(|((i, a), (j, b))| {
                    (i, a.threshold()) == (j, b.threshold())
                        && a.gates().is_empty()
                        && b.gates().is_empty()
                })
        };
        let wide = self.wide.iter().map(|part| part.1);
        let mut above = self.goals.iter().map(|goal| goal.formula).chain(wide);
        (a.classes.len(), b.classes.len()) == (1, 1)
            && a.nodes.len() == b.nodes.len()
            && match_up(&a.operands, &b.operands)
            && match_up(&a.conditions, &b.conditions)
            && above.all(|gate| gate.nodes().meets(a.nodes) == gate.nodes().meets(b.nodes))
    }

    /// The ways to colour `block` that no other way beats, cheapest first.
    fn choices(&self, block: &Block<'_>, budget: &mut Budget) -> Result<Vec<Choice<C>>, TooHard> {
        let gates = block.conditions.iter().chain(&block.operands).map(|(_, gate)| gate.size());
        budget.spend(block.splits(C) as u64 * (16 + gates.sum::<u64>()))?;
        let mut splits = vec![[NodeSet::EMPTY; C]];
        for &class in &block.classes {
            for colours in std::mem::take(&mut splits) {
                split(class, colours, 0, &mut splits);
            }
        }
        let mut best: Vec<Choice<C>> = Vec::new();
        let is_within = |a: &Cost, b: &Cost| a.iter().zip(b).all(|(a, b)| a <= b);
        for colours in splits {
            budget.spend(best.len() as u64)?;
            if let Some(cost) = self.cost(block, colours)
                && !best.iter().any(|other| is_within(&other.cost, &cost))
            {
                best.retain(|other| !is_within(&cost, &other.cost));
                best.push(Choice { cost, colours });
            }
        }
        best.sort_by_key(|choice| choice.cost.iter().sum::<usize>());
        Ok(best)
    }

    /// `None` if the colouring breaks a condition within the block.
    fn cost(&self, block: &Block<'_>, colours: [NodeSet; C]) -> Option<Cost> {
        let lost = |goal: usize| self.goals[goal].lost(colours);
        let holds = |goal, gate: &Formula| gate.holds(block.nodes - lost(goal));
        let misses_a_node = |goal: &Goal<'_, C>| {
            goal.formula.nodes().meets(goal.lost(colours)) && goal.formula.slack() == 0
        };
        if self.goals.iter().any(misses_a_node)
            || !block.conditions.iter().all(|&(goal, gate)| holds(goal, gate))
        {
            return None;
        }
        let mut cost = Cost::default();
        for (cost, &(goal, gate)) in cost.iter_mut().zip(&self.wide) {
            *cost = (gate.nodes() & lost(goal)).len();
        }
        for &(index, operand) in &block.operands {
            cost[index] += usize::from(!holds(self.wide[index].0, operand));
        }
        Some(cost)
    }
}

impl Block<'_> {
    /// Separates the nodes that a gate inside the block, or one of the gates `above`, tells apart.
    fn classify<'f>(&mut self, above: impl Iterator<Item = &'f Formula>) {
        let mut classes = vec![self.nodes];
        above.for_each(|gate| refine(&mut classes, gate.nodes()));
        for (_, gate) in self.conditions.iter().chain(&self.operands) {
            gate.walk(&mut |gate| refine(&mut classes, gate.nodes()));
        }
        self.classes = classes;
    }

    fn splits(&self, colours: usize) -> usize {
        let ways = |class: &NodeSet| (1..colours).fold(1, |ways, k| ways * (class.len() + k) / k);
        self.classes.iter().map(ways).fold(1, usize::saturating_mul)
    }
}

/// Cuts each class into its parts inside and outside `set`.
pub(crate) fn refine(classes: &mut Vec<NodeSet>, set: NodeSet) {
    for index in 0..classes.len() {
        let class = classes[index];
        if class.meets(set) && !class.is_subset(set) {
            classes[index] = class & set;
            classes.push(class - set);
        }
    }
}

/// The finest partition of `nodes` that cuts none of `sets`.
fn components(nodes: NodeSet, sets: impl Iterator<Item = NodeSet>) -> Vec<NodeSet> {
    let (mut blocks, mut rest) = (Vec::<NodeSet>::new(), nodes);
    for set in sets {
        if !blocks.iter().any(|&block| set.is_subset(block)) {
            let joined = blocks.extract_if(.., |block| block.meets(set)).fold(set, |a, b| a | b);
            blocks.push(joined);
            rest = rest - set;
        }
    }
    blocks.extend(rest.iter().map(NodeSet::from));
    blocks
}

struct Choice<const C: usize> {
    cost: Cost,
    colours: [NodeSet; C],
}

impl<const C: usize> Choice<C> {
    /// The same numbers of each colour, among other nodes.
    fn moved_to(&self, nodes: NodeSet) -> Self {
        let mut nodes = nodes.iter();
        let colours = self.colours.map(|colour| nodes.by_ref().take(colour.len()).collect());
        Self { cost: self.cost, colours }
    }
}

/// Picks one choice per block, within the slack of every wide threshold.
struct Knapsack<'a, const C: usize> {
    choices: &'a [Vec<Choice<C>>],
    wide: usize,
    /// For each block and each subset of the thresholds, the least that the blocks from there on
    /// cost those thresholds together.
    floors: Vec<Sums>,
    tried: HashSet<(usize, Cost)>,
}

type Sums = [usize; 1 << MAX_WIDE];

/// The sum over each subset of the first `wide` entries.
fn sums(cost: &Cost, wide: usize) -> Sums {
    let mut sums = [0; 1 << MAX_WIDE];
    for subset in 1..1usize << wide {
        sums[subset] = sums[subset & (subset - 1)] + cost[subset.trailing_zeros() as usize];
    }
    sums
}

impl<'a, const C: usize> Knapsack<'a, C> {
    fn new(
        choices: &'a [Vec<Choice<C>>],
        wide: usize,
        budget: &mut Budget,
    ) -> Result<Self, TooHard> {
        let mut floors = vec![[0; 1 << MAX_WIDE]; choices.len() + 1];
        for (index, block) in choices.iter().enumerate().rev() {
            budget.spend(16 * block.len() as u64)?;
            let each: Vec<_> = block.iter().map(|choice| sums(&choice.cost, wide)).collect();
            for subset in 0..1 << wide {
                let least = each.iter().map(|sums| sums[subset]).min().unwrap_or(0);
                floors[index][subset] = floors[index + 1][subset] + least;
            }
        }
        Ok(Self { choices, wide, floors, tried: HashSet::default() })
    }

    fn pick(
        &mut self,
        block: usize,
        slack: Cost,
        budget: &mut Budget,
    ) -> Result<Option<[NodeSet; C]>, TooHard> {
        let Some(choices) = self.choices.get(block) else { return Ok(Some([NodeSet::EMPTY; C])) };
        budget.spend(16)?;
        let room = sums(&slack, self.wide);
        let mut needs = self.floors[block].iter().zip(&room).take(1 << self.wide);
        if needs.any(|(floor, room)| floor > room) || !self.tried.insert((block, slack)) {
            return Ok(None);
        }
        // Remembering takes memory, which the budget bounds too.
        budget.spend(256 + choices.len() as u64)?;
        for Choice { cost, colours } in choices {
            if cost.iter().zip(&slack).all(|(cost, slack)| cost <= slack) {
                let left = std::array::from_fn(|index| slack[index] - cost[index]);
                if let Some(rest) = self.pick(block + 1, left, budget)? {
                    return Ok(Some(std::array::from_fn(|index| rest[index] | colours[index])));
                }
            }
        }
        Ok(None)
    }
}
