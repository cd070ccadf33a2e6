//! The steps of a node.
//!
//! A step takes all events that are waiting, runs the protocol, and gathers what the node said into
//! one batch. Under load the steps grow by themselves. The only timer is for housekeeping, and no
//! decision waits for it.

use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use asymbft_consensus::{Ending, InstanceId, Message, Replica, Round};
use asymbft_log::{Head, Log, WINDOW};
use asymbft_trust::NodeId;

use crate::allowance::Waste;
use crate::clients::Clients;
use crate::config::Config;
use crate::disk::{Batch, Disk, DiskError};
use crate::effects::{Durable, Effects, Step};
use crate::event::{Event, Hello, Lineage, LinkId};
use crate::lineage;
use crate::peers::Peers;
use crate::pending::Pending;
use crate::reserve::Reserves;
use crate::resync::Sweep;
use crate::store::Store;
use crate::wire::{self, Record, Resync};

/// The time between two rounds of housekeeping.
pub const TICK: Duration = Duration::from_millis(500);
/// The longest that writes are held back when nothing waits for them but readers. The next step
/// that says something takes them along, which under any load saves a sync.
const HOLD: Duration = Duration::from_millis(1);
/// How many ended rounds [`Engine::explain`] can tell of.
const REMEMBERED_ROUNDS: usize = 4096;

/// One node. Times are those since some moment before its start, and never go back.
pub struct Engine {
    pub(crate) config: Arc<Config>,
    pub(crate) replica: Replica<Store>,
    pub(crate) log: Log,
    pub(crate) peers: Peers,
    pub(crate) clients: Clients,
    pub(crate) reserves: Reserves,
    pub(crate) pending: Pending,
    pub(crate) endings: VecDeque<(InstanceId, Ending)>,
    pub(crate) disk_bytes: u64,
    /// Whether the current step has answered a question about the state.
    pub(crate) is_asked: bool,
    /// When the writes that are held back are due.
    held_until: Option<Duration>,
    sweep: Sweep,
    lineage: Lineage,
    pub(crate) durable: Durable,
    next_tick: Duration,
    effects: Effects,
}

impl Engine {
    /// A node that carries on from `disk`. Its first step is due at once, and must be durable
    /// before it says hello to anyone.
    pub fn new(config: Config, disk: Arc<dyn Disk>) -> Result<Self, DiskError> {
        let config = Arc::new(config);
        let mut store = Store::open(config.clone(), disk)?;
        let lineage = lineage::begin_run(&mut store, &config.origin);
        let mut replica = Replica::new(config.context(), store, config.limits.replica);
        let log = if config.origin.rejoined { Log::rejoin } else { Log::new }(&mut replica);
        Ok(Self {
            peers: Peers::new(config.clone(), replica.storage()),
            clients: Clients::new(config.clone()),
            reserves: Reserves::new(config.clone(), &mut replica),
            pending: Pending::new(config.clone()),
            endings: VecDeque::new(),
            disk_bytes: 0,
            is_asked: false,
            held_until: None,
            sweep: Sweep::default(),
            durable: Durable::default(),
            next_tick: Duration::ZERO,
            effects: Effects::default(),
            config,
            replica,
            log,
            lineage,
        })
    }

    /// What starts each link. Only its `progress` changes from step to step.
    pub fn hello(&self) -> Hello {
        Hello {
            data_id: self.config.origin.data_id.clone(),
            rejoined: self.config.origin.rejoined,
            progress: self.durable.progress(),
            lineage: Some(self.lineage.clone()),
        }
    }

    /// When a step is due even if no event comes. That may be past.
    pub fn deadline(&self) -> Duration {
        match self.clients.has_room_for_deferred(&self.replica) {
            true => Duration::ZERO,
            false => self.held_until.map_or(self.next_tick, |due| due.min(self.next_tick)),
        }
    }

    /// Takes one event of the current step.
    pub fn handle(&mut self, now: Duration, event: Event) {
        let Self { replica, log, peers, clients, reserves, effects, .. } = self;
        clients.set_time(now);
        match event {
            Event::Propose(caller, work) => clients.propose(replica, caller, work),
            Event::Submit(caller, work) => clients.submit(log, caller, work),
            Event::HungUp(caller) => clients.hang_up(caller),
            Event::TurnedAway(why) => clients.note_turned_away(why),
            Event::Linked(peer, link, hello) => peers.greet(replica, peer, link, hello, effects),
            Event::Unlinked(peer, link, why) => peers.unlinked(replica, peer, link, why, effects),
            Event::Frame(peer, link, frame) => self.hear(now, peer, link, &frame),
            Event::Fault(peer, kind) => peers.blame(now, peer, kind, Waste::Garbage, effects),
            Event::Dealer(key) => reserves.hear_dealer(replica, key, effects),
            Event::Fetched(deals) => reserves.fetched(replica, deals),
            Event::Refilled(deals) => reserves.refilled(replica.storage(), deals),
        }
        self.welcome();
    }

    /// Ends the step. An error means that a read has failed, and the process must end.
    pub fn finish_step(&mut self, now: Duration) -> Result<Step, DiskError> {
        self.clients.set_time(now);
        let taken = self.clients.take_deferred(&mut self.replica, &mut self.log);
        if now >= self.next_tick {
            self.tick();
            self.next_tick = now + TICK;
        }
        let (votes, log) = self.log.flush(&mut self.replica)?;
        let (mut effects, store, head) =
            (take(&mut self.effects), self.replica.storage(), self.log.head());
        let durable = Durable {
            decisions: store.totals.decisions,
            epochs: head.epoch,
            log_length: head.length,
            oldest_position: store.totals.oldest_position,
        };
        self.peers.settle(now, &votes, &log, &mut effects);
        self.peers.send(&votes, &log, store.totals.commits, &mut effects);
        let own = self.clients.answer(store, &votes.decisions, &log.receipts, &mut effects);
        self.reserves.observe(&votes, &own);
        let is_awaited = take(&mut self.is_asked)
            || effects.has_ticked
            || !(votes.messages.is_empty() && log.messages.is_empty())
            || !(effects.frames.is_empty() && effects.closed.is_empty())
            || !(effects.decisions.is_empty() && effects.positions.is_empty());
        let due = self.held_until.take().unwrap_or(now + HOLD);
        let writes = if !is_awaited && now < due && store.tables.has_writes() {
            self.held_until = Some(due);
            store.tables.failure().map(|()| Batch::new())?
        } else {
            self.durable = durable;
            store.tables.take_writes()?
        };
        self.remember(&votes.endings);
        votes.decisions.iter().for_each(|(id, _)| self.pending.remove(id));
        let (durable, connected) = (self.durable, self.peers.connected());
        let effects = Effects { durable, connected, votes, appended: log.appended, ..effects };
        Ok(Step { taken, writes, effects })
    }

    /// Tells the peers that have just been linked what the log has said.
    fn welcome(&mut self) {
        for peer in self.peers.take_newcomers().iter() {
            self.log.resync(&mut self.replica, peer);
            self.reserves.announce(true, |step| self.peers.tell(peer.into(), step));
        }
    }

    fn hear(&mut self, now: Duration, peer: NodeId, link: LinkId, frame: &[u8]) {
        // Half a page from an old link must not pass for the answer on a new one.
        if !self.peers.is_current(peer, link) {
            return;
        }
        let (mut open_instances, mut votes, mut batch_bytes) = (0, 0, 0);
        let outcome = wire::read(frame, |record| {
            if let Some(waste) = waste(&record, self.log.head()) {
                self.peers.allowance(peer).waste(now, waste);
            }
            match record {
                Record::Consensus(id, message) => {
                    let is_first =
                        matches!(message, Message::Value(Round::FIRST | Round::MARKED, _));
                    match id.topic.is_open() {
                        true => open_instances += u64::from(is_first),
                        false => votes += 1,
                    }
                    self.replica.handle(peer, id, &message);
                }
                Record::Log(message) => {
                    if let asymbft_log::Message::Batch(_, batch) = &message {
                        batch_bytes += batch.len() as u64;
                    }
                    self.log.handle(&mut self.replica, peer, message);
                }
                Record::Resync(Resync::Window(next)) => self.reserves.hear_window(peer, &next),
                Record::Resync(step) => {
                    self.peers.resync(&mut self.replica, peer, step, &mut self.effects)
                }
            }
        });
        if outcome.is_none() {
            self.peers.blame(now, peer, "malformed_frame", Waste::Garbage, &mut self.effects);
        }
        self.peers.allowance(peer).count_votes(votes);
        self.peers.allowance(peer).charge(now, open_instances, batch_bytes);
    }

    fn tick(&mut self) {
        self.effects.has_ticked = true;
        self.pending.tick(&mut self.replica, self.peers.connected());
        self.replica.tick();
        self.log.tick();
        self.sweep.tick(&mut self.replica);
        self.clients.tick();
        let store = self.replica.storage();
        self.effects.refills = self.reserves.tick(store);
        self.reserves.announce(false, |step| self.peers.tell(self.config.peers(), step));
        store.trim_log(self.log.head().length, self.config.log_retention_entries);
        self.disk_bytes = store.disk_bytes();

        // The last twentieth is for finishing what is under way.
        let is_full = self.disk_bytes > self.config.disk_quota_bytes / 20 * 19;
        self.replica.set_full(is_full);
        self.clients.set_full(is_full);
        self.peers.tick(&mut self.replica, self.durable, is_full, &mut self.effects);
        self.welcome();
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
        Record::Resync(Resync::Pull(_) | Resync::GoOn) => Some(Waste::Page),
        Record::Log(Batch(slot, bytes) | Body(slot, bytes)) => {
            let next = head.next.get(slot.lane.index()).copied().unwrap_or(u64::MAX);
            (slot.number.saturating_add(WINDOW) < next).then_some(Waste::Stale(bytes.len()))
        }
        _ => None,
    }
}
