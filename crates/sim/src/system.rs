//! Trust to run on, and failures to try it with.

use std::sync::Arc;

use asymbft_coin::Scheme;
use asymbft_consensus::{Context, Schedule};
use asymbft_trust::{NodeId, NodeSet, Standing, Trust, Verdict};
use rand::prelude::*;

use crate::Dice;

/// Valid trust, with the layout of its shares.
#[derive(Clone, Debug)]
pub struct System {
    /// The trust.
    pub trust: Arc<Trust>,
    /// The layout.
    pub scheme: Scheme,
}

impl System {
    /// The system of valid trust.
    pub fn new(trust: Trust) -> Self {
        Self { scheme: Scheme::new(&trust), trust: Arc::new(trust) }
    }

    /// Few systems drawn blindly are valid. So this starts from a core of nodes that do without
    /// the rest, and widens one node's fail-prone sets at a time, keeping each valid step.
    pub fn random(dice: &mut Dice) -> Self {
        let nodes = NodeSet::first(*[4, 4, 5, 5, 5, 6, 7].choose(dice).unwrap_or(&4));
        let core = subset(nodes, dice) | subset(nodes, dice) | pick(nodes, dice);
        // Nodes that are suspect in many eyes make for failures that leave a guild.
        let suspects = (subset(nodes, dice) - core) | pick(nodes, dice);
        let (mut fears, mut found) = (core_fears(nodes, core, suspects, dice), None);
        let mut steps_left = dice.random_range(1..=4 * nodes.len());
        loop {
            let mut wider = fears.clone();
            let among = if dice.random() { suspects } else { nodes };
            let (feared, sets) = (pick(among, dice), &mut wider[dice.random_range(0..nodes.len())]);
            match sets.choose_mut(dice).filter(|_| dice.random()) {
                Some(set) => *set |= feared,
                None => sets.push(feared),
            }
            let trust = Trust::parse(&spell(&wider)).ok();
            if let Some(trust) = trust.filter(|trust| trust.check() == Verdict::Valid) {
                (fears, found) = (wider, Some(trust));
            }
            steps_left = steps_left.saturating_sub(1);
            match found.take_if(|_| steps_left == 0) {
                Some(trust) => return Self::new(trust),
                None if steps_left == 0 => return Self::random(dice),
                None => {}
            }
        }
    }

    /// The most telling of a few failures: one that leaves a guild, with correct nodes outside it.
    pub fn failure(&self, dice: &mut Dice) -> Standing {
        let interest = |Standing { faulty, wise, naive, guild }: Standing| {
            (!guild.is_empty(), !faulty.is_empty(), wise != guild, !naive.is_empty())
        };
        let mut best = self.any_failure(dice);
        for _ in 0..dice.random_range(0..5) {
            best = std::cmp::max_by_key(best, self.any_failure(dice), |&other| interest(other));
        }
        best
    }

    /// A failure that some correct node allows for, or now and then any that spares one node.
    fn any_failure(&self, dice: &mut Dice) -> Standing {
        let mut order: Vec<_> = self.trust.nodes().iter().collect();
        order.shuffle(dice);
        let (is_wild, most) = (dice.random_ratio(1, 8), dice.random_range(0..2 * order.len()));
        let faulty = order[1..].iter().fold(NodeSet::EMPTY, |set, &node| {
            let larger = set | node.into();
            let fits = if is_wild { dice.random() } else { self.trust.may_fail(order[0], larger) };
            if fits && larger.len() <= most { larger } else { set }
        });
        self.trust.standing(faulty)
    }

    pub(crate) fn context(&self, schedule: Schedule, me: NodeId) -> Context {
        Context::new(self.trust.clone(), self.scheme.clone(), schedule, me)
    }
}

/// Each node of `set` with probability 1/2.
pub(crate) fn subset(set: NodeSet, dice: &mut Dice) -> NodeSet {
    set.iter().filter(|_| dice.random()).collect()
}

/// One node of `set`, if it has any.
pub(crate) fn pick(set: NodeSet, dice: &mut Dice) -> NodeSet {
    set.iter().choose(dice).into_iter().collect()
}

/// Fail-prone sets that are valid together. Members of the core fear all the rest, and in a core of
/// four or more any one of themselves too. The rest fear nobody, or the suspects among them.
fn core_fears(
    nodes: NodeSet,
    core: NodeSet,
    suspects: NodeSet,
    dice: &mut Dice,
) -> Vec<Vec<NodeSet>> {
    let rest = nodes - core;
    let fears = nodes.iter().map(|node| match core.contains(node) {
        true if core.len() >= 4 => core.iter().map(|member| rest | member.into()).collect(),
        true => vec![rest],
        false if dice.random() => vec![suspects & rest],
        false => Vec::new(),
    });
    fears.map(|sets| sets.into_iter().filter(|set: &NodeSet| !set.is_empty()).collect()).collect()
}

/// The trust file in which each node has these fail-prone sets.
fn spell(fears: &[Vec<NodeSet>]) -> String {
    let names: Vec<_> = (0..fears.len()).map(|index| format!("n{index}")).collect();
    let joined = |set: &NodeSet| {
        set.iter().map(|node| names[node.index()].as_str()).collect::<Vec<_>>().join(" and ")
    };
    let lines = names.iter().zip(fears).map(|(name, sets)| {
        let sets: Vec<_> = sets.iter().map(joined).collect();
        let family = if sets.is_empty() { "nobody".to_owned() } else { sets.join(" or ") };
        format!("{name}.may_fail = '{family}'\n")
    });
    format!("nodes = {names:?}\n[trust]\n{}", lines.collect::<String>())
}
