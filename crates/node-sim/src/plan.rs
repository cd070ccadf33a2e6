//! What a seed draws before its run begins.

use std::fmt;
use std::num::NonZeroU32;

use asymbft_coin::Digest;
use asymbft_consensus::{InstanceId, Schedule, Topic, Version};
use asymbft_engine::Config;
use asymbft_sim::System;
use asymbft_trust::{NodeId, NodeSet, Standing, Trust};
use rand::prelude::*;

use crate::{Dice, Time};

/// What a user fixes about a series of runs. Each run draws the rest.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Setup {
    /// Valid trust. Otherwise it is random, over four to seven nodes.
    pub trust: Option<Trust>,
    /// The faulty nodes of that trust.
    pub faulty: Option<NodeSet>,
    /// The protocol.
    pub version: Option<Version>,
    /// The coin schedule.
    pub schedule: Option<Schedule>,
}

/// Something that befalls a run now and then. Each run has only some kinds, since one can hide
/// what another would show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trouble {
    Break,
    Stall,
    Crash,
    /// A crash that waits for the node's next sync, or a disk that is full at that sync.
    TornSync,
    BadRead,
    Quota,
    DealerAway,
    /// A faulty member begins to run a second time, on a copy of its disk.
    Twin,
    /// A faulty member backs its disk up, or goes back to a backup or an empty disk.
    Restore,
}

/// What faulty members do to their frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lie {
    Withhold,
    Equivocate,
    Resync,
    Flood,
    Garbage,
}

pub(crate) struct Plan {
    pub(crate) standing: Standing,
    /// That of the first node.
    pub(crate) config: Config,
    /// The nodes that introduce themselves as the first release does.
    pub(crate) early_builds: NodeSet,
    pub(crate) troubles: Vec<Trouble>,
    pub(crate) lies: Vec<Lie>,
    /// When faults end.
    pub(crate) healing: Time,
    /// Whether faulty members then stop, or go on lying.
    pub(crate) faulty_stop: bool,
    /// The longest usual delay of a frame.
    pub(crate) latency: Time,
    /// How many frames a link may hold until then.
    pub(crate) queue_frames: usize,
}

impl Plan {
    pub(crate) fn draw(setup: &Setup, system: System, dice: &mut Dice) -> Self {
        use Trouble::*;
        let (trust, nodes) = (system.trust.clone(), system.trust.nodes());
        let given = setup.faulty.map(|faulty| trust.standing(faulty & nodes));
        let standing = given.unwrap_or_else(|| system.failure(dice));
        let first = nodes.iter().next().unwrap_or_else(|| unreachable!("trust has a node"));
        let mut config = Config::with_scheme(system.scheme, trust, first, Digest([7; 32]));
        let version = if dice.random() { Version::One } else { Version::Two };
        let schedule = if dice.random_ratio(1, 4) { Schedule::Always } else { Schedule::Fast };
        config.version = setup.version.unwrap_or(version);
        config.schedule = setup.schedule.unwrap_or(schedule);
        config.topics = vec![Topic::log(), open(0).topic, vote(0).topic];
        config.disk_quota_bytes = 1 << 30;
        if dice.random_ratio(1, 4) {
            config.log_retention_entries = dice.random_range(1..10);
        }
        (config.limits.window_sequences, config.limits.window_rounds) = (2, 2);
        if dice.random_ratio(3, 4) {
            shrink_limits(&mut config, dice);
        }
        let is_mixed = config.version == Version::One && dice.random_ratio(1, 4);
        let troubles = [Break, Stall, Crash, TornSync, BadRead, Quota, DealerAway, Twin, Restore];
        let lies = [Lie::Withhold, Lie::Equivocate, Lie::Resync, Lie::Flood, Lie::Garbage];
        Self {
            standing,
            config,
            early_builds: nodes.iter().filter(|_| is_mixed && dice.random()).collect(),
            troubles: troubles.into_iter().filter(|_| dice.random()).collect(),
            lies: lies.into_iter().filter(|_| dice.random_ratio(1, 3)).collect(),
            healing: dice.random_range(500..8000),
            faulty_stop: dice.random(),
            latency: *[10, 40, 150].choose(dice).unwrap_or(&10),
            queue_frames: if dice.random() { dice.random_range(4..40) } else { usize::MAX },
        }
    }

    pub(crate) fn nodes(&self) -> NodeSet {
        self.config.trust.nodes()
    }

    pub(crate) fn correct(&self) -> NodeSet {
        self.nodes() - self.standing.faulty
    }

    pub(crate) fn name(&self, node: NodeId) -> &str {
        self.config.trust.name(node)
    }
}

/// As with the real limits, parking begins before peers' budgets or the streams' room run out.
fn shrink_limits(config: &mut Config, dice: &mut Dice) {
    let (limits, resident) = (&mut config.limits, dice.random_range(1..10));
    limits.replica.resident_instances = resident;
    limits.replica.peer_budget = resident + config.trust.nodes().len() * dice.random_range(1..6);
    limits.streamed_proposals = resident + dice.random_range(1..6);
    limits.streamed_bytes = dice.random_range(100..600);
    limits.history_page = dice.random_range(1..5);
    limits.undecided_page = dice.random_range(1..3);
    limits.cached_pages = dice.random_range(1..6);
    config.max_pending_proposals = dice.random_range(3..20);
    config.peer_instances_per_second = NonZeroU32::MIN.saturating_add(dice.random_range(5..100));
}

pub(crate) fn instance(topic: &str, sequence: u64) -> InstanceId {
    InstanceId::new(Topic::new(topic).unwrap_or_else(|_| Topic::log()), sequence)
}

pub(crate) fn open(sequence: u64) -> InstanceId {
    instance("default", sequence)
}

pub(crate) fn vote(sequence: u64) -> InstanceId {
    instance("votes", sequence)
}

/// One of the sequences that clients use. They span several of the store's pages.
pub(crate) fn sequence(dice: &mut Dice) -> u64 {
    dice.random_range(0..4) + 64 * dice.random_range(0..3)
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (config, Standing { faulty, naive, guild, .. }) = (&self.config, self.standing);
        let [faulty, naive, guild] = [faulty, naive, guild].map(|set| config.trust.show(set));
        writeln!(f, "protocol {}, coin {:?}", config.version.number(), config.schedule)?;
        writeln!(f, "faulty {faulty}, naive {naive}, guild {guild}")?;
        writeln!(f, "for {} ms: {:?}; lies: {:?}", self.healing, self.troubles, self.lies)?;
        writeln!(f, "retention {}, {:?}", config.log_retention_entries, config.limits)?;
        f.write_str(config.trust.normal_form().trim_end())
    }
}
