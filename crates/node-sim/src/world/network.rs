//! Links: how they come up, carry frames and break.

use std::hash::BuildHasher;

use asymbft_engine::wire::{self, Record};
use asymbft_engine::{Event, LinkId};
use asymbft_trust::NodeId;
use bytes::Bytes;
use foldhash::fast::FixedState;
use rand::prelude::*;

use super::state::{Action, Pid, World};
use crate::liar::Liar;
use crate::link::{End, Link, Packet};

/// The longest wait before a node dials again.
const REDIAL: u64 = 600;
/// The longest that an end takes to notice that a link has died without a sound.
const KEEPALIVE: u64 = 5000;

impl World<'_> {
    pub(super) fn dial(&mut self, pid: Pid, peer: NodeId) {
        if self.process(pid).is_none() {
            return;
        }
        let twins = (0..self.machines.len()).filter(|&other| self.machines[other].node == peer);
        let other = twins.choose(&mut self.dice).unwrap_or_default();
        let (Some(own), Some(theirs)) = (self.end(pid.0), self.end(other)) else {
            return self.within(REDIAL, Action::Dial(pid, peer));
        };
        let link = LinkId(self.links.len() as u64);
        self.links.push(Link { ends: [own, theirs], is_broken: false });
        [0, 1]
            .into_iter()
            .for_each(|side| self.within(self.plan.latency, Action::Greet(link, side)));
    }

    fn end(&self, index: usize) -> Option<End> {
        let machine = &self.machines[index];
        let mut hello = machine.process.as_ref()?.hello.clone()?;
        hello.lineage.take_if(|_| self.plan.early_builds.contains(machine.node));
        Some(End::new(index, machine.origin.run, hello, machine.timeline.clone()))
    }

    /// The process at one side of a link, and the node at the other.
    pub(super) fn parties(&self, link: LinkId, side: usize) -> (Pid, NodeId) {
        let ends = &self.links[link.0 as usize].ends;
        ((ends[side].machine, ends[side].run), self.machines[ends[1 - side].machine].node)
    }

    pub(super) fn greet(&mut self, id: LinkId, side: usize) {
        let ((pid, peer), link) = (self.parties(id, side), &self.links[id.0 as usize]);
        if !link.is_broken {
            self.post(pid, Event::Linked(peer, id, link.ends[1 - side].hello.clone()));
        }
    }

    /// Takes a frame that an engine has let out.
    pub(super) fn send(&mut self, machine: usize, id: LinkId, frame: Bytes) {
        let side = self.links[id.0 as usize].side_of(machine);
        let (from, (_, to)) = (self.machines[machine].node, self.parties(id, side));
        let fingerprint = &mut self.findings.report.fingerprint;
        *fingerprint = FixedState::default().hash_one((*fingerprint, self.now, id, &frame));
        if !std::mem::replace(&mut self.links[id.0 as usize].ends[side].has_accepted, true) {
            self.accept(id, side);
        }
        if self.plan.correct().contains(from) {
            self.words.hear(from, to, &frame, &mut self.findings);
            self.enqueue(id, 1 - side, frame, None);
        } else if self.plan.lies.is_empty() {
            let mut is_a_word = false;
            wire::read(&frame, |record| is_a_word |= !matches!(record, Record::Resync(_)));
            let follows = self.machines[machine].timeline.last().copied();
            let is_marked = is_a_word && self.plan.early_builds.is_empty();
            self.enqueue(id, 1 - side, frame, follows.filter(|_| is_marked));
        } else {
            let (lies, is_restless) = (&self.plan.lies, !self.is_healed());
            for frame in
                (Liar { lies, from, to, is_restless, dice: &mut self.dice }).rewrite(&frame)
            {
                self.enqueue(id, 1 - side, frame, None);
            }
        }
    }

    fn accept(&mut self, id: LinkId, side: usize) {
        let (((machine, run), peer), link) = (self.parties(id, side), &self.links[id.0 as usize]);
        let (node, theirs) = (self.machines[machine].node, &link.ends[1 - side]);
        let is_its_own = |commit| self.authors.get(&commit) == Some(&theirs.run);
        self.memories.accept((node, run), (peer, theirs), is_its_own, &mut self.findings);
        self.schedule_delivery(id, side);
    }

    fn enqueue(&mut self, id: LinkId, side: usize, frame: Bytes, follows: Option<u64>) {
        let due = self.now + self.dice.random_range(1..=self.plan.latency);
        let room = if self.is_healed() { usize::MAX } else { self.plan.queue_frames };
        let link = &mut self.links[id.0 as usize];
        if link.is_broken {
            return;
        }
        link.ends[side].inbound.push_back(Packet { frame, due, follows });
        if link.ends[side].inbound.len() > room {
            self.count("overflowed links");
            return self.sever(id, false);
        }
        self.schedule_delivery(id, side);
    }

    fn schedule_delivery(&mut self, id: LinkId, side: usize) {
        let (pid, peer) = self.parties(id, side);
        let paused = self.process(pid).map_or(0, |process| process.pauses[peer.index()]);
        let end = &mut self.links[id.0 as usize].ends[side];
        if let Some(next) = end.inbound.front().filter(|_| end.has_accepted && !end.is_delivery_due)
        {
            let time = next.due.max(end.stalled_until).max(paused);
            end.is_delivery_due = true;
            self.at(time, Action::Deliver(id, side));
        }
    }

    pub(super) fn deliver(&mut self, id: LinkId, side: usize) {
        let (pid, peer) = self.parties(id, side);
        let end = &mut self.links[id.0 as usize].ends[side];
        end.is_delivery_due = false;
        if let Some(packet) = end.inbound.pop_front_if(|_| end.stalled_until <= self.now) {
            if let Some(process) = self.process(pid) {
                process.heard.extend(packet.follows.map(|commit| (id, commit)));
            }
            self.post(pid, Event::Frame(peer, id, packet.frame));
        }
        self.schedule_delivery(id, side);
    }

    /// Breaks a link, and loses what it holds. If `is_silent`, its ends may take long to notice.
    pub(super) fn sever(&mut self, id: LinkId, is_silent: bool) {
        let link = &mut self.links[id.0 as usize];
        if !std::mem::replace(&mut link.is_broken, true) {
            link.ends.iter_mut().for_each(|end| end.inbound.clear());
            for side in [0, 1] {
                let is_late = is_silent && self.dice.random();
                self.within(
                    if is_late { KEEPALIVE } else { self.plan.latency },
                    Action::Notice(id, side),
                );
            }
        }
    }

    pub(super) fn notice(&mut self, id: LinkId, side: usize) {
        let (pid, peer) = self.parties(id, side);
        self.links[id.0 as usize].ends[side].has_closed = true;
        self.post(pid, Event::Unlinked(peer, Some(id), "it broke".to_owned()));
        if side == 0 {
            self.within(REDIAL, Action::Dial(pid, peer));
        }
    }

    pub(super) fn live_links(&self) -> Vec<LinkId> {
        (0..)
            .map(LinkId)
            .zip(&self.links)
            .filter(|(_, link)| !link.is_broken)
            .map(|l| l.0)
            .collect()
    }
}
