//! A run from its start to its verdict.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use asymbft_engine::{Event, Origin, Problem, Status};
use asymbft_trust::NodeId;
use rand::prelude::*;

use super::state::{Action, World};
use crate::clients::{Clients, Request, errands};
use crate::dealer::Dealer;
use crate::plan::{Plan, Trouble};
use crate::process::{Backup, Machine};
use crate::referee::{Findings, Memories, Told, Words};
use crate::report::{Promise, Report};
use crate::{Dice, Time};

/// How long after the healing the guild may take. The slowest recovery is a sweep, every 10 s.
const DEADLINE: Time = 300_000;
const INSPECTION: Time = 500;

impl<'a> World<'a> {
    pub(crate) fn new(plan: &'a Plan, mut dice: Dice) -> Self {
        let machines = plan.nodes().iter().map(|node| {
            let origin = Origin { data_id: vec![node.index() as u8], ..Origin::default() };
            Machine::new(node, Backup { origin, ..Backup::default() })
        });
        Self {
            plan,
            now: 0,
            agenda: BTreeMap::new(),
            serial: 0,
            machines: machines.collect(),
            links: Vec::new(),
            dealer: Dealer::new(&plan.config, dice.random()),
            clients: Clients::default(),
            findings: Findings { plan, report: Report::default() },
            words: Words::default(),
            told: Told::new(plan.nodes().len()),
            memories: Memories::default(),
            authors: BTreeMap::new(),
            dice,
        }
    }

    pub(crate) fn run(mut self) -> Report {
        let plan = self.plan;
        self.at(plan.healing, Action::Heal);
        self.at(plan.healing + INSPECTION, Action::Inspect);
        self.within(500, Action::Trouble);
        // Twins that are there from the start each get some peers to themselves.
        if plan.troubles.contains(&Trouble::Twin) && self.dice.random() {
            plan.standing.faulty.iter().for_each(|node| self.double(node.index()));
        }
        (0..plan.nodes().len()).for_each(|index| self.within(50, Action::Start(index)));
        for (time, errand) in errands(plan, 0, &mut self.dice) {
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
            Action::Dial(pid, peer) => self.dial(pid, peer),
            Action::Greet(link, side) => self.greet(link, side),
            Action::Deliver(link, side) => self.deliver(link, side),
            Action::Notice(link, side) => self.notice(link, side),
            Action::Ping(pid) => self.call_dealer(pid, false),
            Action::Fetch(pid) => self.call_dealer(pid, true),
            Action::Refill(pid, refills) => {
                let deals = self.dealer.refill(self.machines[pid.0].node, &refills);
                self.post(pid, Event::Refilled(deals));
            }
            Action::Errand(number) => self.begin_errand(number),
            Action::HangUp(caller) => self.end_session(caller),
            Action::Trouble => self.make_trouble(),
            Action::EndQuota(index) => {
                self.machines[index].disk.is_over_quota.store(false, Relaxed)
            }
            Action::DealerReturns => self.dealer.is_up = true,
            Action::Heal => self.heal(),
            Action::Inspect => self.inspect(),
        }
    }

    /// Ends the run if the guild has finished, if its time is up, or if a promise is broken.
    fn inspect(&mut self) {
        for node in self.plan.correct().iter() {
            let archive = self.machines[node.index()].archive();
            self.told.read(node, &archive, [0, 64], &mut self.findings);
        }
        match self.unfinished().filter(|_| self.findings.report.violations.is_empty()) {
            Some(_) if self.now < self.plan.healing + DEADLINE => {
                return self.at(self.now + INSPECTION, Action::Inspect);
            }
            Some((node, what)) => {
                self.findings.add(Promise::Progress, node, &format!("is in the guild and {what}"))
            }
            None => {}
        }
        self.agenda.clear();
    }

    /// A guild member, and something that it has yet to do.
    fn unfinished(&mut self) -> Option<(NodeId, String)> {
        let (guild, mut statuses) = (self.plan.standing.guild, Vec::<(NodeId, Status)>::new());
        for node in guild.iter() {
            let Some(process) = &mut self.machines[node.index()].process else {
                return Some((node, "is not running".to_owned()));
            };
            statuses.push((node, process.engine.status()));
        }
        // A member that retention has left behind is as good as faulty for the log, and must say so.
        let is_stranded = self.plan.config.log_retention_entries > 0
            && statuses.iter().any(|(_, status)| status.problems.contains(&Problem::Stranded));
        let owed = self.clients.first_owed(|machine, request| {
            guild.contains(self.machines[machine].node)
                && !(is_stranded && matches!(request, Request::Submit { .. }))
        });
        if let Some((machine, request)) = owed {
            return Some((self.machines[machine].node, format!("has not answered {request:?}")));
        }
        let length = statuses.iter().map(|(_, status)| status.log.length).max().unwrap_or(0);
        let found = statuses.iter().find_map(|(node, status)| {
            let is_linked =
                status.peers.iter().all(|peer| peer.connected || !guild.contains(peer.id));
            let what = if let Some(id) = self.told.lacking(*node, guild) {
                format!("has not learnt of {id}")
            } else if status.log.length < length && !is_stranded {
                format!("has {} of {length} entries", status.log.length)
            } else if status.reserves.iter().any(|reserve| reserve.ahead < reserve.window) {
                "has not refilled its coins".to_owned()
            } else if !is_linked {
                "is not linked with the rest of it".to_owned()
            } else {
                return None;
            };
            Some((*node, what))
        });
        self.findings
            .report
            .count("runs with a stranded member", (is_stranded && found.is_none()).into());
        found
    }
}
