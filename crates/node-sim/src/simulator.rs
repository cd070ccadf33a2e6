//! Turns seeds into runs.

use asymbft_sim::System;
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
    /// The last random system, and the seed that it grew from.
    random: Option<(u64, System)>,
}

impl Simulator {
    /// A simulator of `setup`.
    pub fn new(setup: Setup) -> Self {
        Self { given: setup.trust.clone().map(System::new), setup, random: None }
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
        let system = self.given.clone().unwrap_or_else(|| {
            self.random.take_if(|(last, _)| *last != family);
            let grow = || (family, System::random(&mut Dice::seed_from_u64(!family)));
            self.random.get_or_insert_with(grow).1.clone()
        });
        (Plan::draw(&self.setup, system, &mut dice), dice)
    }
}
