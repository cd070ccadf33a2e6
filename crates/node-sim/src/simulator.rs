//! Turns seeds into runs.

use asymbft_sim::System;
use asymbft_trust::Trust;
use rand::prelude::*;

use crate::Dice;
use crate::plan::{Plan, Setup};
use crate::report::Report;
use crate::world::World;

/// Consecutive seeds share a random system, since finding a valid one costs as much as a run.
const SEEDS_PER_SYSTEM: u64 = 16;

/// Runs one [`Setup`] from any seed.
#[derive(Debug)]
pub struct Simulator {
    setup: Setup,
    given: Option<System>,
    /// Four and five nodes that all trust alike.
    plain: Vec<System>,
    /// The last random system, and the seed that it grew from.
    random: Option<(u64, System)>,
}

impl Simulator {
    /// A simulator of `setup`.
    pub fn new(setup: Setup) -> Self {
        let plain = [4, 5].into_iter().filter_map(|count| {
            let names: Vec<_> = (0..count).map(|index| format!("n{index}")).collect();
            Trust::parse(&format!("nodes = {names:?}")).ok().map(System::new)
        });
        let given = setup.trust.clone().map(System::new);
        Self { given, plain: plain.collect(), setup, random: None }
    }

    /// The run of this seed.
    pub fn run(&mut self, seed: u64) -> Report {
        let (plan, dice) = self.plan(seed);
        World::new(&plan, dice).run()
    }

    /// The trust, faults and limits that this seed draws, in a few lines.
    pub fn describe(&mut self, seed: u64) -> String {
        self.plan(seed).0.to_string()
    }

    fn plan(&mut self, seed: u64) -> (Plan, Dice) {
        let (mut dice, family) = (Dice::seed_from_u64(seed), seed / SEEDS_PER_SYSTEM);
        let mut random = || {
            self.random.take_if(|(last, _)| *last != family);
            let grow = || (family, System::random(&mut Dice::seed_from_u64(!family)));
            self.random.get_or_insert_with(grow).1.clone()
        };
        if !self.setup.changes {
            let system = self.given.clone().unwrap_or_else(random);
            return (Plan::draw(&self.setup, system, &mut dice), dice);
        }
        // Small systems make for cheap runs, and every change has the chance of other trust.
        let mut systems = self.plain.clone();
        systems.push(random());
        let drawn = systems[if dice.random_ratio(1, 4) { systems.len() - 1 } else { 0 }].clone();
        let system = self.given.clone().unwrap_or(drawn);
        let mut plans = (0..8).map(|_| Plan::draw(&self.setup, system.clone(), &mut dice));
        let plan = plans.find(|plan| !plan.standing.guild.is_empty());
        let mut plan = plan.unwrap_or_else(|| Plan::draw(&self.setup, system, &mut dice));
        let models = systems.into_iter().map(|system| system.trust).collect();
        plan.add_changes(&self.setup, models, &mut dice);
        (plan, dice)
    }
}
