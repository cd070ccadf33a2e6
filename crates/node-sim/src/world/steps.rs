//! The life of a process: its start, its steps and its end.

use std::mem::take;
use std::time::Duration;

use asymbft_consensus::{Message, Round};
use asymbft_engine::{Batch, Caller, Effects, Engine, Event, Notice, Step};
use rand::prelude::*;

use super::state::{Action, Pid, World};
use crate::Time;
use crate::clients::Request;
use crate::process::{Process, Syncing};
use crate::report::Promise;

/// The longest sync.
const SYNC: Time = 6;

impl World<'_> {
    pub(super) fn start(&mut self, index: usize) {
        let has_stopped = self.is_healed() && self.plan.faulty_stop;
        let (run, machine) = (self.next_serial(), &mut self.machines[index]);
        if machine.process.is_some()
            || has_stopped && self.plan.standing.faulty.contains(machine.node)
        {
            return;
        }
        let mut config = self.plan.config.clone();
        machine.origin.run = run;
        (config.me, config.origin) = (machine.node, machine.origin.clone());
        let Ok(engine) = Engine::new(config, machine.disk.clone()) else {
            return self.at(self.now + 1, Action::Start(index));
        };
        machine.origin.is_rejoining = false;
        machine.process = Some(Process::new(engine, self.now, self.plan.nodes().len()));
        let (pid, node) = ((index, run), machine.node);
        self.step_now(pid);
        self.within(self.plan.latency, Action::Ping(pid));
        for peer in self.plan.nodes().iter().filter(|&peer| peer > node) {
            self.at(self.now + SYNC + 1, Action::Dial(pid, peer));
        }
    }

    /// Ends a process. A sync that is under way reaches the disk or does not.
    pub(super) fn crash(&mut self, index: usize) {
        let Some(process) = self.machines[index].process.take() else { return };
        self.count("crashes");
        match process.syncing {
            Some(syncing) if self.dice.random() => {
                self.commit(index, syncing.writes, &syncing.effects)
            }
            Some(_) => self.count("lost syncs"),
            None => {}
        }
        let is_silent = self.dice.random_ratio(1, 3);
        for id in self.live_links() {
            if self.links[id.0 as usize].ends.iter().any(|end| end.machine == index) {
                self.sever(id, is_silent);
            }
        }
        let sessions = self.clients.sessions.iter().filter(|(_, session)| session.machine == index);
        for caller in sessions.map(|(caller, _)| *caller).collect::<Vec<_>>() {
            self.end_session(caller);
        }
        let longest = *[20, 1000, 5000].choose(&mut self.dice).unwrap_or(&20);
        self.within(longest, Action::Start(index));
    }

    pub(super) fn step(&mut self, pid: Pid) {
        let now = self.now;
        if self.process(pid).is_some_and(|process| process.wakes == Some(now)) {
            self.step_now(pid);
        }
    }

    fn step_now(&mut self, pid: Pid) {
        // A call of `Status` makes a step sync, so most steps have none.
        let (now, is_watched) = (self.now, self.dice.random_ratio(1, 4));
        let Some(process) = self.process(pid) else { return };
        let (engine, now) = (&mut process.engine, Duration::from_millis(now - process.started));
        process.wakes = None;
        process.inbox.drain(..).for_each(|event| engine.handle(now, event));
        let explained =
            process.questions.drain(..).map(|id| (id.clone(), engine.explain(&id))).collect();
        let resident = (engine.deadline() <= now && is_watched).then(|| engine.status().resident);
        let Ok(Step { taken, writes, effects }) = engine.finish_step(now) else {
            self.count("failed reads");
            return self.crash(pid.0);
        };
        let is_parking = effects.votes.decisions.is_empty()
            && resident.is_some_and(|before| engine.status().resident < before);
        let (has_writes, is_doomed) = (!writes.is_empty(), process.is_doomed);
        process.syncing =
            Some(Syncing { writes, effects, explained, heard: take(&mut process.heard) });
        self.findings.report.count("ticks that parked votes", is_parking.into());
        self.check_answers(pid, &taken);
        taken.into_iter().for_each(|caller| self.chunk_taken(caller));
        match has_writes {
            true if is_doomed => self.crash(pid.0),
            true => self.within(SYNC, Action::Synced(pid)),
            false => self.synced(pid),
        }
    }

    /// Each proposal that a step has or had taken is answered if the step decides its instance.
    fn check_answers(&mut self, (index, _): Pid, taken: &[Caller]) {
        let machine = &self.machines[index];
        let Some(Syncing { effects, .. }) =
            machine.process.as_ref().and_then(|p| p.syncing.as_ref())
        else {
            return;
        };
        for (id, _) in effects.votes.decisions.iter().filter(|(id, _)| !id.topic.is_reserved()) {
            for (caller, session) in
                self.clients.sessions.iter().filter(|(_, s)| s.machine == index)
            {
                let chunk = session.untaken.iter().filter(|_| taken.contains(caller));
                let is_waiting = session.unanswered.iter().chain(chunk).any(
                    |request| matches!(request, Request::Propose { proposal, .. } if proposal.0 == *id),
                );
                let is_answered = effects.decisions.iter().any(|answer| {
                    answer.caller == *caller
                        && answer.outcome.as_ref().ok().is_none_or(|d| d.id == *id)
                });
                if is_waiting && !is_answered {
                    self.findings.add(Promise::Answers, machine.node, "left a proposer waiting");
                }
            }
        }
    }

    fn commit(&mut self, index: usize, writes: Batch, effects: &Effects) {
        for envelope in effects.votes.messages.iter().filter(|e| !e.id.topic.is_reserved()) {
            if let Message::Value(Round::FIRST | Round::MARKED, bit) = envelope.said {
                self.words.note_value(self.machines[index].node, &envelope.id, bit);
            }
        }
        if !writes.is_empty() {
            let (number, machine) = (self.next_serial(), &mut self.machines[index]);
            machine.disk.sound.commit(writes);
            machine.timeline.push(number);
            self.authors.insert(number, machine.origin.run);
        }
    }

    pub(super) fn synced(&mut self, pid: Pid) {
        let Some(process) = self.process(pid) else { return };
        let Some(Syncing { writes, mut effects, explained, heard }) = process.syncing.take() else {
            return;
        };
        let since_start =
            |time: Duration| process.started + time.as_micros().div_ceil(1000) as Time;
        let deadline =
            if process.inbox.is_empty() { since_start(process.engine.deadline()) } else { 0 };
        for &(peer, until) in &effects.pauses {
            process.pauses[peer.index()] = since_start(until);
        }
        (process.hello, process.durable) = (Some(process.engine.hello()), effects.durable);
        process.needs.extend(effects.votes.needs.iter().cloned());
        self.commit(pid.0, writes, &effects);
        self.wake(pid, deadline);

        for &(id, _) in &effects.closed {
            let link = &mut self.links[id.0 as usize];
            link.ends[link.side_of(pid.0)].has_closed = true;
        }
        for (id, commit) in heard {
            let link = &self.links[id.0 as usize];
            if !link.ends[link.side_of(pid.0)].has_closed {
                self.memories.hear(pid.1, self.parties(id, link.side_of(pid.0)).1, commit);
            }
        }
        effects.frames.drain(..).for_each(|(link, frame)| self.send(pid.0, link, frame));
        effects.closed.drain(..).for_each(|(link, _)| self.sever(link, false));
        if !effects.votes.needs.is_empty() {
            self.within(self.plan.latency, Action::Fetch(pid));
        }
        if !effects.refills.is_empty() {
            self.within(self.plan.latency, Action::Refill(pid, take(&mut effects.refills)));
        }
        let (node, archive) = (self.machines[pid.0].node, self.machines[pid.0].archive());
        if self.plan.correct().contains(node) {
            self.observe(pid, &effects);
            for (id, explanation) in explained {
                match explanation.decided {
                    Some(decided) => {
                        self.told.decision(node, &decided, &archive, &mut self.findings)
                    }
                    None => self.told.undecided(node, &id, &mut self.findings),
                }
            }
        }
        self.answer(pid.0, &effects);
        // Readers come and go, and resume a little before where they were.
        if self.plan.correct().contains(node) && self.dice.random_ratio(1, 16) {
            let how = [self.dice.random_range(0..3), self.dice.random_range(1..5)];
            self.told.read(node, &archive, how, &mut self.findings);
        }
    }

    fn observe(&mut self, pid: Pid, effects: &Effects) {
        let (node, findings) = (self.machines[pid.0].node, &mut self.findings);
        self.told.durable(node, effects.durable, findings);
        for notice in &effects.notices {
            let (peer, reason) = match notice {
                Notice::Blamed(peer, kind, _) => (*peer, kind.as_str()),
                Notice::Refused(peer, reason, _) => {
                    findings.report.count(reason, 1);
                    (*peer, *reason)
                }
                _ => continue,
            };
            if self.plan.correct().contains(peer) {
                let what = format!("held {reason} against {}", self.plan.name(peer));
                findings.add(Promise::NoFalseBlame, node, &what);
            }
        }
        let (report, votes) = (&mut findings.report, &effects.votes);
        report.count("decisions", votes.decisions.len());
        report.count(
            "rounds with the dealer's coin",
            votes.endings.iter().filter(|e| e.1.dealt).count(),
        );
        report.count("ordered batches", effects.appended.len());
        report.count("shed messages", votes.shed.len());
        report.count("pauses of fast peers", effects.pauses.len());
    }

    /// The dealer's answer to a process, which asks again while it is away.
    pub(super) fn call_dealer(&mut self, pid: Pid, is_fetch: bool) {
        let (node, is_up) = (self.machines[pid.0].node, self.dealer.is_up);
        let Some(process) = self.process(pid) else { return };
        let needs = if is_fetch && is_up { take(&mut process.needs) } else { Vec::new() };
        if !is_up {
            self.at(self.now + 400, if is_fetch { Action::Fetch(pid) } else { Action::Ping(pid) });
        }
        let deals: Vec<_> =
            needs.into_iter().map(|(id, first)| self.dealer.deal(node, id, first, 2)).collect();
        if !is_fetch {
            self.post(pid, Event::Dealer(self.dealer.key(node)));
        } else if !deals.is_empty() {
            self.post(pid, Event::Fetched(deals));
        }
    }
}
