//! Many instances at one node, in bounded memory, with nothing sent before it is durable.
//!
//! Only a node's own words are precious. What it has heard may be dropped at any time, under a
//! flood or because an instance sits idle, since an `ASK` brings it back.

use std::mem::take;

use asymbft_coin::{Digest, Hand, ReceiverKey};
use asymbft_trust::{NodeId, NodeSet};
use smallvec::SmallVec;

use crate::budget::{Budget, Forgotten};
use crate::instance_map::InstanceMap;
use crate::marks::{remarked, unmarked};
use crate::resident::{Resident, is_distant};
use crate::{
    Context, Decision, Effect, Envelope, Instance, InstanceId, Message, Outbox, Progress, Record,
    Round, Storage, Version,
};

/// An instance that is idle for this many ticks repeats itself once, in case a peer shed it.
const NUDGE_TICKS: u32 = 2;
/// An instance that is idle for this many ticks may leave memory.
const PARK_TICKS: u32 = 3;

/// How much a replica holds in memory.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Instances that peers began, and distant rounds that they spoke of, for all peers together.
    pub peer_budget: usize,
    /// With more instances than this in memory, the idle ones are parked.
    pub resident_instances: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { peer_budget: 49_152, resident_instances: 4096 }
    }
}

/// What an instance comes to once it is [retired](Replica::retire_before) and has no record.
const RETIRED: Decision = Decision { value: true, announced: true, rounds: 1 };

/// One node's consensus: `propose` and `handle` take input, and [`flush`](Self::flush) gives output.
#[derive(Debug)]
pub struct Replica<S> {
    context: Context,
    storage: S,
    limits: Limits,
    residents: InstanceMap<Resident>,
    proposals: usize,
    budget: Budget,
    forgotten: Forgotten,
    is_full: bool,
    /// The first instance of its topic that is not retired.
    unretired: Option<InstanceId>,
    effects: Vec<Effect>,
    outbox: Outbox,
}

impl<S: Storage> Replica<S> {
    /// A replica that carries on from `storage`. Stored instances wake when they are spoken to, or
    /// [revived](Self::revive).
    pub fn new(context: Context, storage: S, limits: Limits) -> Self {
        Self {
            budget: Budget::new(limits.peer_budget, context.trust().nodes().len()),
            context,
            storage,
            limits,
            residents: InstanceMap::new(),
            proposals: 0,
            forgotten: Forgotten::default(),
            is_full: false,
            unretired: None,
            effects: Vec::new(),
            outbox: Outbox::default(),
        }
    }

    /// Proposes `bit`; a node's first proposal stands. Returns the decision if there was one
    /// already, which like all output must not be passed on before the next flush.
    pub fn propose(&mut self, id: &InstanceId, bit: bool) -> Option<Decision> {
        if let Err(decision) = self.load(id) {
            return Some(decision);
        }
        let resident = self.residents.get_mut(id)?;
        if let Some(sponsor) = resident.sponsor.take() {
            self.budget.refund(sponsor);
        }
        self.proposals += usize::from(!std::mem::replace(&mut resident.is_proposed_here, true));
        resident.instance.propose(&self.context, bit, &mut self.effects);
        self.settle(id);
        None
    }

    /// Takes a message from a peer. Repeats are harmless.
    pub fn handle(&mut self, from: NodeId, id: &InstanceId, message: &Message) {
        if !self.context.peers().contains(from) {
            return;
        }
        if *message == Message::Ask {
            return self.repeat(id, from.into());
        }
        let resident = match self.residents.get_mut(id) {
            Some(resident) => resident,
            None => match self.admit(from, id, message).then(|| self.residents.get_mut(id)) {
                Some(Some(resident)) => resident,
                _ => return,
            },
        };
        if let Some(round) = message.round()
            && is_distant(round, &resident.instance)
            && !resident.distant.contains(&(from, round))
        {
            if !self.budget.charge(from) {
                resident.missed.insert(from);
                return self.outbox.shed.push(from);
            }
            resident.distant.push((from, round));
        }
        resident.instance.handle(&self.context, from, message, &mut self.effects);
        let instance = &resident.instance;
        if !self.effects.is_empty() || instance.decision().is_some() || instance.has_conclusion() {
            self.settle(id);
        }
    }

    /// Takes shares that were fetched from the dealer.
    pub fn take_hand(&mut self, id: &InstanceId, round: Round, hand: Hand) {
        if self.load(id).is_ok()
            && let Some(resident) = self.residents.get_mut(id)
        {
            resident.instance.take_hand(&self.context, round, hand, &mut self.effects);
            self.settle(id);
        }
    }

    /// Takes the node's key, and checks the shares that have been waiting for it.
    pub fn set_key(&mut self, key: &ReceiverKey, digest: Digest) {
        self.context.set_key(key, digest);
        self.sorted_residents(|_| true).iter().for_each(|id| self.resume(id));
    }

    /// Asks peers to repeat what they said in an instance.
    pub fn ask(&mut self, id: &InstanceId, to: NodeSet) {
        self.outbox.messages.push(Envelope { to, id: id.clone(), said: Message::Ask });
    }

    /// Repeats what this node said in an instance, and asks `to` for the same. Due for every
    /// undecided instance whenever a link comes up.
    pub fn resync(&mut self, id: &InstanceId, to: NodeSet) {
        self.repeat(id, to);
        self.ask(id, to);
    }

    /// Wakes a stored instance, unless it is busy already, and resyncs it with all peers. Calling
    /// this now and then for each undecided instance makes up for whatever anyone has shed.
    pub fn revive(&mut self, id: &InstanceId) {
        match self.residents.get_mut(id).map(|resident| resident.idle_ticks) {
            Some(..PARK_TICKS) => {}
            Some(_) => self.resync(id, self.context.peers()),
            None if self.load(id).is_ok() => self.repeat(id, self.context.peers()),
            None => {}
        }
    }

    /// Housekeeping, a few times a second: nudges and parks idle instances. No decision depends on
    /// when this is called.
    pub fn tick(&mut self) {
        self.forgotten.tick();
        self.residents.values_mut().for_each(|r| r.idle_ticks = r.idle_ticks.saturating_add(1));
        // Woken instances that nudged would wake each other for ever.
        for id in self.sorted_residents(|r| !r.is_woken && r.idle_ticks == NUDGE_TICKS) {
            self.resync(&id, self.context.peers());
        }
        if self.residents.len() > self.limits.resident_instances {
            for id in self.sorted_residents(|resident| resident.idle_ticks >= PARK_TICKS) {
                self.forgotten.insert(&id);
                self.evict(&id);
            }
        }
    }

    /// Syncs the storage, and only then hands over what there is to say.
    pub fn flush(&mut self) -> Result<Outbox, S::Error> {
        if self.context.version() >= Version::Two && !self.outbox.decisions.is_empty() {
            self.drop_needless();
        }
        self.storage.sync()?;
        Ok(self.outbox.take())
    }

    /// Declares that all earlier instances of `id`'s topic are decided, and that those without a
    /// record were decided and announced as true. The log calls this for its own topic, so that it
    /// need not keep such votes. It lasts until the next call, and is not stored.
    pub fn retire_before(&mut self, id: InstanceId) {
        self.unretired = Some(id);
    }

    /// From now on the node sends no new `DECIDE` outside the log's topics. It goes on with the
    /// rounds, and [records](Storage::record_conclusion) what it concludes. This is not stored.
    pub fn seal(&mut self) {
        self.context.seal();
    }

    /// Ends an instance whose decision the caller has learnt elsewhere, and has recorded.
    pub fn adopt(&mut self, id: InstanceId, decision: Decision) {
        self.evict(&id);
        self.outbox.decisions.push((id, decision));
    }

    /// Ends the replica. What it has not flushed stays unsaid.
    pub fn into_storage(self) -> S {
        self.storage
    }

    /// While the node is full, peers cannot draw it into new instances.
    pub fn set_full(&mut self, is_full: bool) {
        self.is_full = is_full;
    }

    /// The instance's decision, if it has one.
    pub fn decision(&mut self, id: &InstanceId) -> Option<Decision> {
        if self.residents.contains_key(id) {
            return None;
        }
        match self.recall(id) {
            Record::Decided(decision) => Some(decision),
            Record::Blank | Record::Open(_) => None,
        }
    }

    /// Where an undecided instance stands, if the node knows of it. A parked one is woken, and
    /// knows whom it is waiting for once its peers have answered.
    pub fn progress(&mut self, id: &InstanceId) -> Option<Progress> {
        if !self.residents.contains_key(id) && matches!(self.recall(id), Record::Open(_)) {
            self.revive(id);
        }
        Some(self.residents.get_mut(id)?.instance.progress(&self.context))
    }

    /// The instances in memory, in no particular order, each with the node's context and with
    /// whether the node has been silent in it for a whole tick.
    pub fn undecided(&mut self) -> impl Iterator<Item = (&Instance, &Context, bool)> {
        self.residents.values_mut().map(|r| (&r.instance, &self.context, r.idle_ticks > 0))
    }

    /// Whether the instance has come back into memory from the storage. What peers send for it is
    /// then mostly what the node has asked them to repeat.
    pub fn is_woken(&mut self, id: &InstanceId) -> bool {
        self.residents.get_mut(id).is_some_and(|resident| resident.is_woken)
    }

    /// Whether the instance is in memory, and has been proposed here.
    pub fn is_proposed_here(&mut self, id: &InstanceId) -> bool {
        self.residents.get_mut(id).is_some_and(|resident| resident.is_proposed_here)
    }

    /// How many instances are in memory.
    pub fn resident_instances(&self) -> usize {
        self.residents.len()
    }

    /// How many of those were proposed here. Parked instances do not count.
    pub fn resident_proposals(&self) -> usize {
        self.proposals
    }

    /// The node's context.
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// The storage, for what else the node keeps there.
    pub fn storage(&mut self) -> &mut S {
        &mut self.storage
    }

    fn recall(&mut self, id: &InstanceId) -> Record {
        let is_later = |next: &InstanceId| id.sequence < next.sequence && id.topic == next.topic;
        match self.storage.recall(id) {
            Record::Blank if self.unretired.as_ref().is_some_and(is_later) => {
                Record::Decided(RETIRED)
            }
            record => record,
        }
    }

    /// Leaves unsaid what the rounds of an instance have brought forth since the last flush, if it
    /// is decided by now. A quorum's `DECIDE` takes the whole guild to the end without them.
    fn drop_needless(&mut self) {
        let (mut messages, mut needs) =
            (take(&mut self.outbox.messages), take(&mut self.outbox.needs));
        messages.retain(|Envelope { id, said, .. }| {
            matches!(said, Message::Decide(_) | Message::Value(Round::MARKED, _))
                || self.decision(id).is_none()
        });
        needs.retain(|(id, _)| self.decision(id).is_none());
        (self.outbox.messages, self.outbox.needs) = (messages, needs);
    }

    fn repeat(&mut self, id: &InstanceId, to: NodeSet) {
        let said = match self.residents.get_mut(id) {
            Some(resident) => resident.instance.said().collect(),
            None => match self.recall(id) {
                Record::Blank => Vec::new(),
                Record::Open(said) => remarked(&self.context, said),
                Record::Decided(decision) => vec![Message::Decide(decision.announced)],
            },
        };
        let envelopes = said.into_iter().map(|said| Envelope { to, id: id.clone(), said });
        self.outbox.messages.extend(envelopes);
    }

    /// Brings an instance into memory on a peer's behalf, and says whether it did.
    fn admit(&mut self, from: NodeId, id: &InstanceId, message: &Message) -> bool {
        // Asked first, so that a flood costs no reads.
        if !self.budget.has_room(from) {
            return self.shed(from, id);
        }
        let record = self.recall(id);
        if let Record::Decided(_) = record {
            // Whoever is only starting has missed the end.
            if matches!(message, Message::Value(Round::FIRST | Round::MARKED, _)) {
                self.repeat(id, from.into());
            }
            return false;
        }
        if self.is_full && record == Record::Blank {
            return self.shed(from, id);
        }
        self.budget.charge(from) && self.install(id, record, Some(from)).is_ok()
    }

    /// Drops a message, and returns that it was not admitted.
    fn shed(&mut self, from: NodeId, id: &InstanceId) -> bool {
        self.forgotten.insert(id);
        self.outbox.shed.push(from);
        false
    }

    /// Brings an instance into memory on the node's own behalf, unless it is decided.
    fn load(&mut self, id: &InstanceId) -> Result<(), Decision> {
        if self.residents.contains_key(id) {
            return Ok(());
        }
        let record = self.recall(id);
        self.install(id, record, None)
    }

    fn install(
        &mut self,
        id: &InstanceId,
        record: Record,
        sponsor: Option<NodeId>,
    ) -> Result<(), Decision> {
        let (instance, is_new) = match record {
            Record::Blank => (Instance::new(id.clone()), true),
            Record::Open(said) => (Instance::restore(&self.context, id.clone(), &said), false),
            Record::Decided(decision) => return Err(decision),
        };
        let was_forgotten = !is_new || self.forgotten.may_contain(id);
        if was_forgotten {
            self.ask(id, self.context.peers());
        }
        let resident = Resident {
            instance,
            sponsor,
            distant: SmallVec::new(),
            missed: NodeSet::EMPTY,
            is_proposed_here: false,
            is_woken: !is_new,
            idle_ticks: 0,
        };
        self.residents.insert(id, resident);
        if !is_new {
            self.resume(id);
        }
        Ok(())
    }

    fn resume(&mut self, id: &InstanceId) {
        if let Some(resident) = self.residents.get_mut(id) {
            resident.instance.resume(&self.context, &mut self.effects);
            self.settle(id);
        }
    }

    /// Carries out what an instance has asked for.
    fn settle(&mut self, id: &InstanceId) {
        let Some(resident) = self.residents.get_mut(id) else { return };
        while !self.effects.is_empty() {
            let mut hands = Vec::new();
            for effect in self.effects.drain(..) {
                let mut post =
                    |to, said| self.outbox.messages.push(Envelope { to, id: id.clone(), said });
                match effect {
                    Effect::Send(said) => {
                        resident.idle_ticks = 0;
                        self.storage.record_said(id, unmarked(&said).as_ref().unwrap_or(&said));
                        if let Message::Decide(bit) = said
                            && resident.instance.is_unanimous()
                        {
                            self.outbox.unanimous.push((id.clone(), bit));
                        }
                        post(self.context.peers(), said);
                    }
                    Effect::Ended(ending) => {
                        if !resident.missed.is_empty() {
                            post(take(&mut resident.missed), Message::Ask);
                        }
                        resident.refund_near_rounds(&mut self.budget);
                        self.outbox.endings.push((id.clone(), ending));
                    }
                    Effect::NeedHand(round) => match self.storage.hand(id, round) {
                        Some(hand) => hands.push((round, hand)),
                        None => self.outbox.needs.push((id.clone(), round)),
                    },
                    Effect::Fault(node, fault) => self.outbox.faults.push((node, fault)),
                }
            }
            for (round, hand) in hands {
                resident.instance.take_hand(&self.context, round, hand, &mut self.effects);
            }
        }
        if let Some(bit) = resident.instance.take_conclusion() {
            self.storage.record_conclusion(id, bit);
        }
        if let Some(decision) = resident.instance.decision() {
            self.storage.record_decision(id, decision);
            self.outbox.decisions.push((id.clone(), decision));
            self.evict(id);
        }
    }

    fn evict(&mut self, id: &InstanceId) {
        if let Some(resident) = self.residents.remove(id) {
            self.proposals -= usize::from(resident.is_proposed_here);
            let payers = resident.distant.iter().map(|&(peer, _)| peer).chain(resident.sponsor);
            payers.for_each(|peer| self.budget.refund(peer));
        }
    }

    /// Sorted, so that output never depends on the order of a hash table.
    fn sorted_residents(&mut self, wanted: impl Fn(&Resident) -> bool) -> Vec<InstanceId> {
        let chosen = self.residents.values_mut().filter(|resident| wanted(resident));
        let mut ids: Vec<_> = chosen.map(|resident| resident.instance.id().clone()).collect();
        ids.sort_unstable();
        ids
    }
}
