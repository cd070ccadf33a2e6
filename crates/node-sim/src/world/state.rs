//! All that a run consists of, and its agenda.

use std::collections::BTreeMap;

use asymbft_engine::{Caller, Event, LinkId, Refill};
use asymbft_trust::NodeId;
use rand::prelude::*;

use crate::clients::Clients;
use crate::dealer::Dealer;
use crate::link::Link;
use crate::plan::Plan;
use crate::process::{Machine, Process};
use crate::referee::{Findings, Memories, Told, Words};
use crate::{Dice, Time};

/// A process: its machine, and its id.
pub(super) type Pid = (usize, u64);

/// Something that is due at some time.
pub(super) enum Action {
    Start(usize),
    Step(Pid),
    Synced(Pid),
    Dial(Pid, NodeId),
    /// The other end's hello reaches this side of a link.
    Greet(LinkId, usize),
    Deliver(LinkId, usize),
    /// This side notices that a link is broken.
    Notice(LinkId, usize),
    Ping(Pid),
    Fetch(Pid),
    Refill(Pid, Vec<Refill>),
    Errand(u64),
    HangUp(Caller),
    Trouble,
    EndQuota(usize),
    DealerReturns,
    Heal,
    Inspect,
}

pub(crate) struct World<'a> {
    pub(super) plan: &'a Plan,
    pub(super) dice: Dice,
    pub(super) now: Time,
    pub(super) agenda: BTreeMap<(Time, u64), Action>,
    /// The last number that was given to an action, commit, process or caller.
    pub(super) serial: u64,
    pub(super) machines: Vec<Machine>,
    pub(super) links: Vec<Link>,
    pub(super) dealer: Dealer,
    pub(super) clients: Clients,
    pub(super) findings: Findings<'a>,
    pub(super) words: Words,
    pub(super) told: Told,
    pub(super) memories: Memories,
    /// The process that made each commit.
    pub(super) authors: BTreeMap<u64, u64>,
}

impl World<'_> {
    pub(super) fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn at(&mut self, time: Time, action: Action) {
        let serial = self.next_serial();
        self.agenda.insert((time.max(self.now), serial), action);
    }

    /// Schedules an action for up to `most` from now.
    pub(super) fn within(&mut self, most: Time, action: Action) {
        let delay = self.dice.random_range(0..=most);
        self.at(self.now + delay, action);
    }

    pub(super) fn is_healed(&self) -> bool {
        self.now >= self.plan.healing
    }

    pub(super) fn count(&mut self, what: &'static str) {
        self.findings.report.count(what, 1);
    }

    /// The process that runs on a machine, or that ran there last.
    pub(super) fn pid(&self, machine: usize) -> Pid {
        (machine, self.machines[machine].origin.run)
    }

    /// The process, unless it has ended.
    pub(super) fn process(&mut self, (machine, run): Pid) -> Option<&mut Process> {
        let machine = &mut self.machines[machine];
        machine.process.as_mut().filter(|_| machine.origin.run == run)
    }

    /// Gives a process an event for its next step.
    pub(super) fn post(&mut self, pid: Pid, event: Event) {
        let soon = self.now + self.dice.random_range(0..=self.plan.latency / 2);
        if let Some(process) = self.process(pid) {
            process.inbox.push(event);
            self.wake(pid, soon);
        }
    }

    /// Has a process take a step at this time or before. One that is syncing does when that ends.
    pub(super) fn wake(&mut self, pid: Pid, time: Time) {
        let time = time.max(self.now);
        if let Some(process) = self.process(pid)
            && process.syncing.is_none()
            && process.wakes.is_none_or(|wakes| time < wakes)
        {
            process.wakes = Some(time);
            self.at(time, Action::Step(pid));
        }
    }
}
