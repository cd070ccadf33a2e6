//! Makes up for whatever links lose, without replaying anything.
//!
//! On a new link, each side repeats and asks about its undecided instances. And at all times each
//! side reads the other's history of decisions, a little behind, and asks everyone about those
//! that it lacks. The cursor moves past an instance that stays undecided, which goes on a bounded
//! list instead; both are durable.

use asymbft_consensus::{InstanceId, Message, Replica};
use asymbft_proof::{ClusterFile, Renewal};
use asymbft_trust::NodeId;

use crate::codec::{Put, Reader};
use crate::disk::{DiskError, Key, Kind};
use crate::effects::Durable;
use crate::event::Hello;
use crate::lineage::Acquaintance;
use crate::store::Store;
use crate::wire::{Resync, Writer};

/// Reading a peer's history pauses while this many pages of it are not decided here.
const LACKING_PAGES: usize = 2;
/// The longest time, in ticks, between two questions about an instance that stays undecided.
const REASK_TICKS: u32 = 32;
/// Ticks between two sweeps over the undecided instances.
const SWEEP_TICKS: u32 = 20;

/// What is stored about a peer.
#[derive(Default)]
struct Memory {
    known: Acquaintance,
    /// The peer's decisions before this index are decided here, or in `lacking`.
    cursor: u64,
    lacking: Vec<InstanceId>,
}

/// The state of one link, which a new one starts afresh.
#[derive(Default)]
struct Session {
    /// How many decisions the peer has offered.
    offered: u64,
    /// The progress that this node last told it of.
    told: Option<u64>,
    /// While a page is on its way, how many more lines it may have.
    expected: Option<usize>,
    /// Where repeating the undecided instances goes on.
    undecided: Option<Key>,
    /// One page of each kind is served per step, however often it is asked for.
    served: [bool; 2],
    ticks_lacking: u32,
}

pub(crate) struct Catchup {
    peer: NodeId,
    /// Decisions per page.
    page: usize,
    memory: Memory,
    is_dirty: bool,
    session: Session,
}

fn key(peer: NodeId) -> Key {
    Key::new(Kind::Peer).number(peer.index() as u64)
}

/// Takes what is known of peers' data directories into the era of `file`, where the peers have other
/// places. Reading their histories starts afresh, since the checkpoint has all that came before.
pub(crate) fn hand_over(
    store: &mut Store,
    old: Option<&ClusterFile>,
    file: &ClusterFile,
    renewals: &[Renewal],
) {
    let known = file.names().into_iter().map(|name| {
        let place = old.and_then(|old| old.node(name));
        let mut known =
            place.map(|peer| Catchup::load(store, peer, 0).memory.known).unwrap_or_default();
        known.carry_over();
        for renewal in renewals.iter().filter(|renewal| renewal.node == name) {
            known.renew(&renewal.data_id, renewal.run);
        }
        known
    });
    let known: Vec<_> = known.collect();
    for (peer, known) in file.trust.nodes().iter().zip(known) {
        let (memory, session) = (Memory { known, ..Memory::default() }, Session::default());
        Catchup { peer, page: 0, memory, is_dirty: false, session }.save(store);
    }
}

impl Catchup {
    pub(crate) fn load(store: &mut Store, peer: NodeId, page: usize) -> Self {
        let stored = store.tables.read(&key(peer), |r| {
            Some((r.blob()?.to_vec(), r.number()?, r.number()?, r.rest(Reader::instance)?))
        });
        let (data_id, progress, cursor, lacking) = stored.unwrap_or_default();
        let record = store.tables.get(&key(peer).with_kind(Kind::Lineage)).unwrap_or_default();
        let known = Acquaintance::load(data_id, progress, &mut Reader(&record));
        let known = store.tables.check(DiskError::unless_decoded(known)).unwrap_or_default();
        let memory = Memory { known, cursor, lacking };
        Self { peer, page, memory, is_dirty: false, session: Session::default() }
    }

    fn save(&mut self, store: &mut Store) {
        let (mut bytes, Memory { known, cursor, lacking }) = (Vec::new(), &self.memory);
        bytes.put_blob(&known.data_id);
        bytes.put_number(known.progress);
        bytes.put_number(*cursor);
        lacking.iter().for_each(|id| bytes.put_instance(id));
        store.tables.put(key(self.peer), bytes);
        store.tables.put(key(self.peer).with_kind(Kind::Lineage), known.record());
        self.is_dirty = false;
    }

    pub(crate) fn known(&self) -> &Acquaintance {
        &self.memory.known
    }

    /// Begins on a new link, whose hello has passed the check.
    pub(crate) fn start(
        &mut self,
        replica: &mut Replica<Store>,
        writer: &mut Writer,
        hello: &Hello,
    ) {
        let before = self.memory.known.clone();
        self.memory.known.accept(hello);
        if before.data_id != hello.data_id {
            (self.memory.cursor, self.memory.lacking) = (0, Vec::new());
        }
        if before != self.memory.known {
            self.save(replica.storage());
        }
        self.session = Session { undecided: Some(Key::new(Kind::Undecided)), ..Session::default() };
        self.repeat_undecided(replica, writer);
    }

    pub(crate) fn hear(&mut self, replica: &mut Replica<Store>, writer: &mut Writer, step: Resync) {
        match step {
            Resync::Offer(decisions, progress) => {
                self.is_dirty |= progress > self.memory.known.progress;
                self.memory.known.progress = self.memory.known.progress.max(progress);
                self.session.offered = decisions;
                self.pull(replica, writer);
            }
            Resync::Commit(commit) => {
                self.is_dirty |= commit > self.memory.known.commit;
                self.memory.known.commit = self.memory.known.commit.max(commit);
            }
            Resync::Pull(from) if !std::mem::replace(&mut self.session.served[0], true) => {
                let store = replica.storage();
                let from = from.max(store.heritage.first_decision);
                let page = store
                    .tables
                    .check(store.tables.committed.history(from, self.page))
                    .unwrap_or_default();
                let next = from + page.len() as u64;
                page.into_iter().for_each(|line| {
                    writer.resync(&Resync::Decided(line.id, line.decision.announced))
                });
                writer.resync(&Resync::Pulled(next));
            }
            Resync::Decided(id, bit) => {
                let Some(expected @ 1..) = &mut self.session.expected else { return };
                *expected -= 1;
                if replica.decision(&id).is_none() {
                    replica.handle(self.peer, &id, &Message::Decide(bit));
                    replica.ask(&id, replica.context().peers() - self.peer.into());
                    self.memory.lacking.push(id);
                }
            }
            Resync::Pulled(next) if self.session.expected.take().is_some() => {
                self.is_dirty = true;
                // An empty page would otherwise be pulled again at once, for ever.
                if std::mem::replace(&mut self.memory.cursor, next) < next {
                    self.pull(replica, writer);
                }
            }
            Resync::MoreUndecided => writer.resync(&Resync::GoOn),
            Resync::GoOn if !std::mem::replace(&mut self.session.served[1], true) => {
                self.repeat_undecided(replica, writer);
            }
            Resync::Pull(_) | Resync::Pulled(_) | Resync::GoOn => {}
            Resync::Window(_) | Resync::Full(_) => {}
            Resync::Head(..) | Resync::Forked | Resync::Places(_) => {}
        }
    }

    pub(crate) fn end_step(&mut self) {
        self.session.served = [false; 2];
    }

    /// `writer` is there while the peer is linked.
    pub(crate) fn tick(
        &mut self,
        replica: &mut Replica<Store>,
        writer: Option<&mut Writer>,
        durable: Durable,
    ) {
        self.prune(replica);
        if let Some(writer) = writer {
            if self.session.told.replace(durable.progress()) != Some(durable.progress()) {
                writer.resync(&Resync::Offer(durable.decisions, durable.progress()));
            }
            self.pull(replica, writer);
        }
        let ticks = &mut self.session.ticks_lacking;
        *ticks = if self.memory.lacking.is_empty() { 0 } else { ticks.wrapping_add(1) };
        if *ticks > 1 && (ticks.is_power_of_two() || ticks.is_multiple_of(REASK_TICKS)) {
            self.memory.lacking.iter().for_each(|id| replica.ask(id, replica.context().peers()));
        }
        if self.is_dirty {
            self.save(replica.storage());
        }
    }

    fn prune(&mut self, replica: &mut Replica<Store>) {
        let before = self.memory.lacking.len();
        self.memory.lacking.retain(|id| replica.decision(id).is_none());
        if self.memory.lacking.len() < before {
            (self.is_dirty, self.session.ticks_lacking) = (true, 0);
        }
    }

    fn pull(&mut self, replica: &mut Replica<Store>, writer: &mut Writer) {
        if self.session.expected.is_some() || self.memory.cursor >= self.session.offered {
            return;
        }
        // Pruning a full list is left to the tick, or a peer could make it happen without end.
        if self.memory.lacking.len() <= LACKING_PAGES * self.page {
            self.prune(replica);
            self.session.expected = Some(self.page);
            writer.resync(&Resync::Pull(self.memory.cursor));
        }
    }

    fn repeat_undecided(&mut self, replica: &mut Replica<Store>, writer: &mut Writer) {
        for id in replica.storage().undecided(&mut self.session.undecided) {
            replica.resync(&id, self.peer.into());
        }
        if self.session.undecided.is_some() {
            writer.resync(&Resync::MoreUndecided);
        }
    }
}

/// Goes round the undecided instances at a bounded rate, so that none stays stuck because a peer
/// once had no room for it.
#[derive(Default)]
pub(crate) struct Sweep {
    cursor: Option<Key>,
    rest_ticks: u32,
}

impl Sweep {
    pub(crate) fn tick(&mut self, replica: &mut Replica<Store>) {
        if self.cursor.is_none() {
            if let Some(fewer) = self.rest_ticks.checked_sub(1) {
                return self.rest_ticks = fewer;
            }
            (self.cursor, self.rest_ticks) = (Some(Key::new(Kind::Undecided)), SWEEP_TICKS);
        }
        replica.storage().undecided(&mut self.cursor).iter().for_each(|id| replica.revive(id));
    }
}
