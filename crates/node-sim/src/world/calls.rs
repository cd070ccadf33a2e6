//! Requests between nodes outside their links, which go by name.

use std::time::Duration;

use asymbft_engine::{Call, Caller, Event, Response};
use bytes::Bytes;
use rand::prelude::*;

use super::state::{Action, Pid, World};
use crate::plan::{Lie, Trouble};
use crate::{Member, Time, forger};

/// After this long, a request has failed.
const TIMEOUT: Time = 3000;

impl World<'_> {
    pub(super) fn call(&mut self, pid: Pid, Call { to, request, .. }: Call) {
        let Some(to) = self.plan.member(&to) else { return };
        let caller = Caller(self.next_serial());
        self.calls.insert(caller, (pid, to));
        self.at(self.now + TIMEOUT, Action::Reply(caller, Err("it has not answered".to_owned())));
        let request = self.falsify(pid.0, to, request, None);
        self.carry(0, Action::Request(caller, request));
    }

    pub(super) fn request(&mut self, caller: Caller, request: Bytes) {
        let Some(&((from, _), to)) = self.calls.get(&caller) else { return };
        let (callee, plan) = (self.pick_machine(to), self.plan);
        let Some(process) = &self.machines[callee].process else {
            return self.carry(0, Action::Reply(caller, Err("it is not running".to_owned())));
        };
        let name = plan.name(self.machines[from].node);
        let name = process.file.node(name).map(|_| name.to_owned());
        self.post(self.pid(callee), Event::Request(caller, name, request));
    }

    pub(super) fn respond(&mut self, pid: Pid, Response { caller, body, not_before }: Response) {
        let Some(&((from, run), _)) = self.calls.get(&caller) else { return };
        let body = self.falsify(pid.0, self.machines[from].node, body, Some(run));
        let due = |started| started + Duration::as_millis(&not_before) as Time;
        let earliest = self.process(pid).map_or(0, |process| due(process.started));
        self.carry(earliest, Action::Reply(caller, Ok(body)));
    }

    pub(super) fn reply(&mut self, caller: Caller, body: Result<Bytes, String>) {
        if let Some((pid, to)) = self.calls.remove(&caller) {
            self.post(pid, Event::Response(self.plan.name(to).to_owned(), body));
        }
    }

    /// Sends a request or reply on its way, where it may be lost.
    fn carry(&mut self, earliest: Time, action: Action) {
        let is_lossy = !self.is_healed() && self.plan.troubles.contains(&Trouble::Break);
        if is_lossy && self.dice.random_ratio(1, 12) {
            return self.count("lost calls");
        }
        let delay = self.dice.random_range(1..=self.plan.latency);
        self.at(earliest.max(self.now) + delay, action);
    }

    /// What a machine makes of its request, or of its reply to the process `asker`.
    fn falsify(&mut self, machine: usize, to: Member, talk: Bytes, asker: Option<u64>) -> Bytes {
        let plan = self.plan;
        if !plan.liars().contains(self.machines[machine].node) || !plan.lies.contains(&Lie::Talk) {
            return talk;
        }
        match (self.dice.random_range(0..4), &self.machines[to.index()].process) {
            (0, Some(process)) => {
                let liars = plan.liars().iter().map(|liar| plan.name(liar));
                let liars = liars.filter(|name| process.file.node(name).is_some());
                let keys: Vec<_> = liars.map(|name| self.findings.register.keys(name)).collect();
                forger::false_hail(&process.file, &keys, asker)
            }
            (1, _) => talk,
            _ => forger::tampered(&talk, &mut self.dice),
        }
    }
}
