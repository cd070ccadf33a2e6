//! A node's part in one era: its votes, its log, its links and its coins.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use asymbft_consensus::{Ending, InstanceId, Message, Outbox, Replica, Round};
use asymbft_log::{Head, Log, Message as LogMessage, WINDOW};
use asymbft_proof::ClusterFile;
use asymbft_trust::{NodeId, NodeSet};

use crate::allowance::Waste;
use crate::codec::Put;
use crate::config::Config;
use crate::disk::DiskError;
use crate::effects::{Durable, Effects};
use crate::era::Closer;
use crate::event::{Event, LinkId};
use crate::heads::Heads;
use crate::intake::Intake;
use crate::peers::Peers;
use crate::pending::Pending;
use crate::reserve::Reserves;
use crate::resync::Sweep;
use crate::store::NO_HASH;
use crate::store::Store;
use crate::wire::{self, Record, Resync};

/// How many ended rounds [`Engine::explain`](crate::Engine::explain) can tell of.
const REMEMBERED_ROUNDS: usize = 4096;
/// So many bytes of a batch are about as much work as one instance.
const BYTES_PER_INSTANCE: usize = 256;

pub(crate) struct Sitting {
    pub(crate) config: Arc<Config>,
    pub(crate) replica: Replica<Store>,
    pub(crate) log: Log,
    pub(crate) peers: Peers,
    pub(crate) reserves: Reserves,
    pub(crate) pending: Pending,
    pub(crate) closer: Closer,
    pub(crate) heads: Heads,
    pub(crate) intake: Intake,
    /// A hash of the addresses and authorities in the era's file.
    pub(crate) places: [u8; 32],
    pub(crate) endings: VecDeque<(InstanceId, Ending)>,
    sweep: Sweep,
}

impl Sitting {
    /// `may_have_forgotten` says whether the store may lack some of what it has said in this era.
    pub(crate) fn begin(config: Arc<Config>, mut store: Store, may_have_forgotten: bool) -> Self {
        store.config = config.clone();
        let mut replica = Replica::new(config.context(), store, config.limits.replica);
        let mut log = if may_have_forgotten { Log::rejoin } else { Log::new }(&mut replica);
        config.peers().iter().for_each(|peer| log.disconnect(peer));
        Self {
            closer: Closer::restore(config.clone(), &mut replica),
            peers: Peers::new(config.clone(), replica.storage()),
            reserves: Reserves::new(config.clone(), &mut replica),
            pending: Pending::new(config.clone()),
            heads: Heads::new(config.trust.nodes().len()),
            intake: Intake::new(&config),
            places: hash_of_places(&config.file),
            endings: VecDeque::new(),
            sweep: Sweep::default(),
            config,
            replica,
            log,
        }
    }

    /// Takes an event of a link or of the dealer.
    pub(crate) fn handle(&mut self, now: Duration, event: Event, effects: &mut Effects) {
        let Self { replica, peers, reserves, .. } = self;
        match event {
            Event::Linked(peer, link, hello) => peers.greet(replica, peer, link, hello, effects),
            Event::Unlinked(peer, link, why) => {
                peers.unlinked(replica, peer, link, why, effects);
                if !peers.connected().contains(peer) {
                    self.log.disconnect(peer);
                }
            }
            Event::Frame(peer, link, frame) => self.hear(now, peer, link, &frame, effects),
            Event::Fault(peer, kind) => peers.blame(now, peer, kind, Waste::Garbage, effects),
            Event::Dealer(key) => reserves.hear_dealer(replica, key, effects),
            Event::Fetched(deals) => reserves.fetched(replica, deals),
            Event::Refilled(deals) => reserves.refilled(replica.storage(), deals),
            _ => {}
        }
        self.welcome();
    }

    /// Runs the protocol as far as it goes, and frames what there is to say.
    pub(crate) fn flush(
        &mut self,
        now: Duration,
        is_full: bool,
        effects: &mut Effects,
    ) -> Result<(Outbox, asymbft_log::Outbox), DiskError> {
        self.replica.set_full(is_full);
        self.intake.advance(&mut self.replica, now);
        self.closer.advance(&mut self.replica, &mut self.log);
        let (votes, log) = self.log.flush_with(&mut self.replica, &mut self.closer)?;
        self.peers.settle(now, &votes, &log, effects);
        self.peers.send(&mut self.replica, &votes, &log, effects);
        self.remember(&votes.endings);
        votes.decisions.iter().for_each(|(id, _)| self.pending.remove(id));
        effects.connected = self.peers.connected();
        Ok((votes, log))
    }

    pub(crate) fn tick(&mut self, durable: Durable, is_full: bool, effects: &mut Effects) {
        self.pending.tick(&mut self.replica, self.peers.connected());
        self.replica.tick();
        self.log.tick();
        self.closer.tick(&mut self.replica);
        self.sweep.tick(&mut self.replica);
        effects.refills = self.reserves.tick(self.replica.storage());
        self.reserves.announce(false, |step| self.peers.tell(self.config.peers(), step));
        self.intake.tick();
        let archive = &self.replica.storage().tables.committed;
        let forked = self.heads.tick(&self.log, archive, self.peers.connected());
        self.peers.tell(forked, &Resync::Forked);
        if self.heads.has_news(&self.log) {
            self.tell_head(self.config.peers());
        }
        self.peers.tick(&mut self.replica, durable, is_full, effects);
        self.welcome();
    }

    /// Whether the log keeps up with a quorum.
    pub(crate) fn is_level(&self) -> bool {
        let level = self.heads.level(self.log.head().epoch, self.peers.connected());
        self.replica.context().is_quorum(level | self.config.me.into())
    }

    fn tell_head(&mut self, to: NodeSet) {
        let Head { length, hash, .. } = *self.log.head();
        let trail = self.replica.storage().trail(length).unwrap_or(NO_HASH);
        self.peers.tell(to, &Resync::Head(length, hash, trail));
    }

    /// Tells the peers that have just been linked what the log has said.
    fn welcome(&mut self) {
        for peer in self.peers.take_newcomers().iter() {
            self.heads.link(peer);
            self.tell_head(peer.into());
            self.peers.tell(peer.into(), &Resync::Places(self.places));
            self.log.resync(&mut self.replica, peer);
            self.reserves.announce(true, |step| self.peers.tell(peer.into(), step));
        }
    }

    fn hear(
        &mut self,
        now: Duration,
        peer: NodeId,
        link: LinkId,
        frame: &[u8],
        effects: &mut Effects,
    ) {
        // Half a page from an old link must not pass for the answer on a new one.
        if !self.peers.is_current(peer, link) {
            return;
        }
        let (mut open_instances, mut batch_bytes) = (0, 0);
        let mut has_lied = false;
        let outcome = wire::read(frame, |record| {
            if let Some(waste) = waste(&record, self.log.head()) {
                self.peers.allowance(peer).waste(now, waste);
            }
            let is_relayed = matches!(record, Record::Relayed(..));
            match record {
                Record::Consensus(id, message) | Record::Relayed(id, message) => {
                    let is_first =
                        matches!(message, Message::Value(Round::FIRST | Round::MARKED, _));
                    let is_own = is_first && !is_relayed && !id.topic.is_reserved();
                    self.intake.count_demand(peer, is_own.into());
                    if is_first && id.topic.is_open() {
                        self.intake.hear(
                            &mut self.replica,
                            (now, peer),
                            (id, &message),
                            is_relayed,
                        );
                        // Charging for repeats would hold them back until their instance is parked
                        // again, and then asks for them again.
                        open_instances += u64::from(!self.replica.is_woken(id));
                    } else {
                        self.replica.handle(peer, id, &message);
                        if !id.topic.is_open() {
                            self.peers.allowance(peer).count_vote(id.topic.as_str().len());
                        }
                    }
                }
                Record::Log(message) => {
                    match &message {
                        LogMessage::Batch(_, batch) => batch_bytes += batch.len(),
                        LogMessage::Epoch(epoch) => self.heads.hear_epoch(peer, *epoch),
                        _ => {}
                    }
                    self.log.handle(&mut self.replica, peer, message);
                }
                // Checking one takes long, so a frame has one try at a false one.
                Record::Control(slot, batch) => {
                    has_lied = has_lied
                        || slot.lane != peer
                        || !self.closer.hear_offer(&mut self.replica, &mut self.log, slot, batch);
                }
                Record::Resync(Resync::Window(next)) => self.reserves.hear_window(peer, &next),
                Record::Resync(Resync::Head(length, hash, trail)) => {
                    self.heads.hear_head(peer, (length, hash, trail))
                }
                Record::Resync(Resync::Forked) => self.heads.hear_fork(peer),
                Record::Resync(Resync::Places(hash)) => self.heads.hear_places(peer, hash),
                Record::Resync(step) => self.peers.resync(&mut self.replica, peer, step, effects),
            }
        });
        if outcome.is_none() || has_lied {
            let kind = if has_lied { "bad_control" } else { "malformed_frame" };
            self.peers.blame(now, peer, kind, Waste::Garbage, effects);
        }
        self.intake.count_demand(peer, batch_bytes.div_ceil(BYTES_PER_INSTANCE));
        self.peers.allowance(peer).charge(now, open_instances, batch_bytes as u64);
        self.peers.allowance(peer).hold(self.intake.pause(now, peer));
    }

    fn remember(&mut self, endings: &[(InstanceId, Ending)]) {
        let endings = &endings[endings.len().saturating_sub(REMEMBERED_ROUNDS)..];
        self.endings
            .drain(..(self.endings.len() + endings.len()).saturating_sub(REMEMBERED_ROUNDS));
        self.endings.extend(endings.iter().cloned());
    }
}

fn hash_of_places(file: &ClusterFile) -> [u8; 32] {
    let mut bytes = Vec::new();
    for place in file.members.iter().chain([&file.dealer]).map(|place| place.normalised()) {
        [place.address, place.authority].iter().for_each(|text| bytes.put_blob(text.as_bytes()));
    }
    blake3::hash(&bytes).into()
}

/// What a record costs its sender, beside the work that it begins.
#[inline]
fn waste(record: &Record<'_>, head: &Head) -> Option<Waste> {
    use LogMessage::{Batch, Body, Fetch, Want};
    match record {
        Record::Consensus(_, Message::Ask) | Record::Log(Want(_) | Fetch(_)) => {
            Some(Waste::Question)
        }
        Record::Resync(Resync::Pull(_) | Resync::GoOn) | Record::Control(..) => Some(Waste::Page),
        Record::Log(Batch(slot, bytes) | Body(slot, bytes)) => {
            let next = head.next.get(slot.lane.index()).copied().unwrap_or(u64::MAX);
            (slot.number.saturating_add(WINDOW) < next).then_some(Waste::Stale(bytes.len()))
        }
        _ => None,
    }
}
