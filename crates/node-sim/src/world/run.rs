//! A run from its start to its verdict.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use asymbft_engine::Origin;
use rand::prelude::*;

use super::inspection::INSPECTION;
use super::state::{Action, World};
use crate::Dice;
use crate::clients::{Clients, Request, errands};
use crate::plan::{Plan, Trouble};
use crate::process::{Backup, Machine};
use crate::referee::{Findings, Memories, Told, Words};
use crate::report::Report;

impl<'a> World<'a> {
    pub(crate) fn new(plan: &'a Plan, mut dice: Dice) -> Self {
        let machines = plan.members().iter().map(|node| {
            let origin = Origin { data_id: vec![node.index() as u8], ..Origin::default() };
            let mut config = plan.changes.is_none().then(|| plan.config.clone());
            config.iter_mut().for_each(|config| config.me = node);
            Machine::new(node, config, Backup { origin, ..Backup::default() })
        });
        Self {
            plan,
            now: 0,
            agenda: BTreeMap::new(),
            serial: 0,
            machines: machines.collect(),
            links: Vec::new(),
            secret: dice.random(),
            dealers: BTreeMap::new(),
            is_dealer_up: true,
            calls: BTreeMap::new(),
            answered: Default::default(),
            unawaited: Default::default(),
            traps: Default::default(),
            lines: BTreeMap::new(),
            has_upkeep: plan.upkeep.is_some(),
            campaigns: Vec::new(),
            spares: plan.members() - plan.founders(),
            clients: Clients::default(),
            findings: Findings::new(plan),
            words: Words::default(),
            told: Told::new(plan.members().len()),
            memories: Memories::default(),
            authors: BTreeMap::new(),
            dice,
        }
    }

    pub(crate) fn run(mut self) -> Report {
        let plan = self.plan;
        if let Some(changes) = &plan.changes {
            plan.founders().iter().for_each(|member| self.install(member, &changes.first));
            for &(time, edit, is_reckless) in &changes.edits {
                self.at(time, Action::Campaign(edit, is_reckless));
            }
            self.at(changes.edits.first().map_or(0, |edit| edit.0), Action::Tend);
            self.within(1000, Action::Intrigue);
            changes.bedtime.into_iter().for_each(|time| self.at(time, Action::Bedtime));
            self.count("runs with changes");
        }
        plan.upkeep.iter().for_each(|_| self.at(1500, Action::Upkeep(0)));
        self.at(plan.healing, Action::Heal);
        self.at(plan.healing + INSPECTION, Action::Inspect);
        self.within(500, Action::Trouble);
        // Twins that are there from the start each get some peers to themselves.
        if plan.troubles.contains(&Trouble::Twin) && self.dice.random() {
            plan.standing.faulty.iter().for_each(|node| self.double(node.index()));
        }
        (0..plan.founders().len()).for_each(|index| self.within(50, Action::Start(index)));
        for (time, errand) in errands(plan, 0, &mut self.dice) {
            for request in errand.requests.iter().filter(|_| errand.machine == 0) {
                if let Request::Propose { proposal, is_owed: true } = request {
                    self.clients
                        .owed
                        .extend((!proposal.0.topic.is_open()).then(|| proposal.clone()));
                }
            }
            self.put_off(time, errand);
        }
        while let Some(((time, _), action)) = self.agenda.pop_first() {
            self.now = time;
            self.act(action);
        }
        self.count(if plan.standing.guild.is_empty() {
            "runs without a guild"
        } else {
            "runs with a guild"
        });
        self.told.check(&self.words, &mut self.findings);
        self.findings.report
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Start(index) => self.start(index),
            Action::Step(pid) => self.step(pid),
            Action::Synced(pid) => self.synced(pid),
            Action::Dial(tenure, peer) => self.dial(tenure, peer),
            Action::Greet(link, side) => self.greet(link, side),
            Action::Deliver(link, side) => self.deliver(link, side),
            Action::Notice(link, side) => self.notice(link, side),
            Action::Ping(tenure) => self.call_dealer(tenure, false),
            Action::Fetch(tenure) => self.call_dealer(tenure, true),
            Action::Refill(tenure, refills) => self.refill(tenure, &refills),
            Action::Request(caller, request) => self.request(caller, request),
            Action::Reply(caller, body) => self.reply(caller, body),
            Action::Campaign(edit, is_reckless) => self.begin_campaign(edit, is_reckless),
            Action::Canvass(number) => self.canvass(number),
            Action::Tend => self.tend(),
            Action::Intrigue => self.intrigue(),
            Action::Upkeep(step) => self.keep_up(step),
            Action::Bedtime => self.put_to_sleep(),
            Action::Errand(number) => self.begin_errand(number),
            Action::HangUp(caller) => self.end_session(caller),
            Action::Trouble => self.make_trouble(),
            Action::EndQuota(index) => {
                self.machines[index].disk.is_over_quota.store(false, Relaxed)
            }
            Action::DealerReturns => self.is_dealer_up = true,
            Action::Heal => self.heal(),
            Action::Inspect => self.inspect(),
        }
    }
}
