//! A node's part in one era: its votes, its log, its links and its coins.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use asymbft_consensus::{Ending, InstanceId, Message, Outbox, Replica, Round};
use asymbft_log::{Head, Log, WINDOW};
use asymbft_trust::NodeId;

use crate::allowance::Waste;
use crate::config::Config;
use crate::disk::DiskError;
use crate::effects::{Durable, Effects};
use crate::era::Closer;
use crate::event::{Event, LinkId};
use crate::peers::Peers;
use crate::pending::Pending;
use crate::reserve::Reserves;
use crate::resync::Sweep;
use crate::store::Store;
use crate::wire::{self, Record, Resync};

/// How many ended rounds [`Engine::explain`](crate::Engine::explain) can tell of.
const REMEMBERED_ROUNDS: usize = 4096;

pub(crate) struct Sitting {
    pub(crate) config: Arc<Config>,
    pub(crate) replica: Replica<Store>,
    pub(crate) log: Log,
    pub(crate) peers: Peers,
    pub(crate) reserves: Reserves,
    pub(crate) pending: Pending,
    pub(crate) closer: Closer,
    pub(crate) endings: VecDeque<(InstanceId, Ending)>,
    sweep: Sweep,
}

impl Sitting {
    /// `may_have_forgotten` says whether the store may lack some of what it has said in this era.
    pub(crate) fn begin(config: Arc<Config>, mut store: Store, may_have_forgotten: bool) -> Self {
        store.config = config.clone();
        let mut replica = Replica::new(config.context(), store, config.limits.replica);
        let log = if may_have_forgotten { Log::rejoin } else { Log::new }(&mut replica);
        Self {
            closer: Closer::restore(config.clone(), &mut replica),
            peers: Peers::new(config.clone(), replica.storage()),
            reserves: Reserves::new(config.clone(), &mut replica),
            pending: Pending::new(config.clone()),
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
            Event::Unlinked(peer, link, why) => peers.unlinked(replica, peer, link, why, effects),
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
        effects: &mut Effects,
    ) -> Result<(Outbox, asymbft_log::Outbox), DiskError> {
        self.closer.advance(&mut self.replica, &mut self.log);
        let (votes, log) = self.log.flush_with(&mut self.replica, &mut self.closer)?;
        self.peers.settle(now, &votes, &log, effects);
        self.peers.send(&votes, &log, self.replica.storage().totals.commits, effects);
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
        self.replica.set_full(is_full);
        self.peers.tick(&mut self.replica, durable, is_full, effects);
        self.welcome();
    }

    /// Tells the peers that have just been linked what the log has said.
    fn welcome(&mut self) {
        for peer in self.peers.take_newcomers().iter() {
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
        let (mut open_instances, mut votes, mut batch_bytes) = (0, 0, 0);
        let mut has_lied = false;
        let outcome = wire::read(frame, |record| {
            if let Some(waste) = waste(&record, self.log.head()) {
                self.peers.allowance(peer).waste(now, waste);
            }
            match record {
                Record::Consensus(id, message) => {
                    let is_first =
                        matches!(message, Message::Value(Round::FIRST | Round::MARKED, _));
                    self.replica.handle(peer, id, &message);
                    // Charging for repeats would hold them back until their instance is parked
                    // again, and then asks for them again.
                    match id.topic.is_open() {
                        true => open_instances += u64::from(is_first && !self.replica.is_woken(id)),
                        false => votes += 1,
                    }
                }
                Record::Log(message) => {
                    if let asymbft_log::Message::Batch(_, batch) = &message {
                        batch_bytes += batch.len() as u64;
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
                Record::Resync(step) => self.peers.resync(&mut self.replica, peer, step, effects),
            }
        });
        if outcome.is_none() || has_lied {
            let kind = if has_lied { "bad_control" } else { "malformed_frame" };
            self.peers.blame(now, peer, kind, Waste::Garbage, effects);
        }
        self.peers.allowance(peer).count_votes(votes);
        self.peers.allowance(peer).charge(now, open_instances, batch_bytes);
    }

    fn remember(&mut self, endings: &[(InstanceId, Ending)]) {
        let endings = &endings[endings.len().saturating_sub(REMEMBERED_ROUNDS)..];
        self.endings
            .drain(..(self.endings.len() + endings.len()).saturating_sub(REMEMBERED_ROUNDS));
        self.endings.extend(endings.iter().cloned());
    }
}

/// What a record costs its sender, beside the work that it begins.
#[inline]
fn waste(record: &Record<'_>, head: &Head) -> Option<Waste> {
    use asymbft_log::Message::{Batch, Body, Fetch, Want};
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
