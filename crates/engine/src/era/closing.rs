//! How an era closes: one function for each of steps 1 to 5. Step 6 is in `handover`.
//!
//! Votes are not in the log, so the nodes must agree on which of them were decided. Each lists its
//! `DECIDE`s in notes, and then promises by a seal to send no others. A wise node decides on a
//! quorum's `DECIDE`, and that quorum shares a correct node with any closed set of sealers. So its
//! decision is in an ordered note.
//!
//! A control batch is checked before `ECHO`. Once it is ordered it is never judged again, since
//! there all nodes must do the same.

use std::collections::BTreeMap;
use std::sync::Arc;

use asymbft_consensus::{InstanceId, Replica, Version};
use asymbft_log::{Appended, BatchHash, Log, Slot, Steward};
use asymbft_proof::{Change, Checkpoint, ClusterFile};
use asymbft_trust::{NodeId, NodeSet};
use bytes::{BufMut, Bytes};

use super::approval::{Motion, has_backing};
use super::control::{Control, Seal};
use super::notebook::Notebook;
use crate::codec::Reader;
use crate::config::Config;
use crate::disk::{Key, Subject};
use crate::store::{Line, NO_HASH, Store};

/// How many instances of one note are asked about at a time.
const ASKS: usize = 2048;

/// A peer's note that this node cannot echo yet.
struct Offer {
    batch: Bytes,
    /// The lines that have yet to pass.
    lines: Vec<Line>,
}

/// One node's part in ending its era.
pub(crate) struct Closer {
    config: Arc<Config>,
    /// The file of the first change that was ordered.
    next: Option<Arc<ClusterFile>>,
    sealers: NodeSet,
    /// Whether one of them cannot work out the trail.
    lacks_trail: bool,
    is_sealed: bool,
    /// Until the node has published its seal.
    notebook: Option<Notebook>,
    offers: BTreeMap<Slot, Offer>,
}

impl Closer {
    pub(crate) fn restore(config: Arc<Config>, replica: &mut Replica<Store>) -> Self {
        let store = replica.storage();
        let next = store.tables.read(&Key::about(Subject::Change), |reader| {
            config.library.parse(str::from_utf8(reader.0).ok()?).ok()
        });
        let seals = store.tables.read(&Key::about(Subject::Seals), |reader| {
            let ([is_sealed, lacks_trail], id) = (reader.array()?, |r: &mut Reader<'_>| r.node());
            Some((is_sealed == 1, lacks_trail == 1, reader.rest(id)?.into_iter().collect()))
        });
        let (is_sealed, lacks_trail, sealers): (_, _, NodeSet) = seals.unwrap_or_default();
        let mut notebook = Notebook::new(store, config.limits.note_lines);
        if is_sealed {
            notebook.seal();
            replica.seal();
        }
        let notebook = (!sealers.contains(config.me)).then_some(notebook);
        let offers = BTreeMap::new();
        Self { config, next, sealers, lacks_trail, is_sealed, notebook, offers }
    }

    /// The next era's file, once a change is ordered.
    pub(crate) fn next(&self) -> Option<&Arc<ClusterFile>> {
        self.next.as_ref()
    }

    pub(crate) fn sealers(&self) -> NodeSet {
        self.sealers
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.is_sealed
    }

    /// Takes the control batch that the owner of `slot` offers. Returns false if no correct node
    /// would have.
    pub(crate) fn hear_offer(
        &mut self,
        replica: &mut Replica<Store>,
        log: &mut Log,
        slot: Slot,
        batch: Bytes,
    ) -> bool {
        if !log.awaits(slot) || self.offers.contains_key(&slot) {
            return true;
        }
        match Control::decode(&batch) {
            Some(Control::Note(lines, _)) => _ = self.offers.insert(slot, Offer { batch, lines }),
            Some(Control::Change(change)) if self.is_valid(&change) => {
                log.accept_control(replica, slot, batch)
            }
            _ => return false,
        }
        true
    }

    /// Does what is due before the log is flushed.
    pub(crate) fn advance(&mut self, replica: &mut Replica<Store>, log: &mut Log) {
        if self.next.is_some() {
            self.echo_notes(replica, log);
        }
        // A new seal must be committed before the notebook reads on, so that step publishes nothing.
        if self.has_to_write(log)
            && !replica.storage().has_to_retrace(log.head().length)
            && (self.is_sealed || !self.seal(replica))
        {
            self.publish_notes(replica.storage(), log);
        }
    }

    /// Whether the next step has a note to look for. Notes go out one at a time, so that each can
    /// leave out what the others have ordered meanwhile.
    pub(crate) fn has_to_write(&self, log: &Log) -> bool {
        let is_open = self.next.is_some() && self.notebook.is_some() && !self.is_closing();
        is_open && log.unordered_controls() <= usize::from(self.is_sealed)
    }

    /// Asks about what keeps it from echoing a note.
    pub(crate) fn tick(&mut self, replica: &mut Replica<Store>) {
        for offer in self.offers.values().filter(|_| self.next.is_some()) {
            let store = replica.storage();
            let lacking = offer.lines.iter().rev().flat_map(|line| lacking(store, line));
            for id in lacking.take(ASKS).collect::<Vec<_>>() {
                replica.resync(&id, self.config.peers());
            }
        }
    }

    /// Step 1: a change is echoed only if it is valid.
    fn is_valid(&self, change: &Change) -> bool {
        let (config, current) = (&self.config, &self.config.file);
        has_backing(change, current, &*config.keys)
            && Motion::new(change.clone(), current, config)
                .is_ok_and(|motion| motion.is_carried(current) && motion.check_file(config).is_ok())
    }

    /// Step 1: the first one that is ordered counts.
    fn begin(&mut self, store: &mut Store, change: Change) {
        if self.next.is_none()
            && let Ok(next) = self.config.library.parse(&change.cluster_file)
        {
            store.tables.put(Key::about(Subject::Change), change.cluster_file);
            self.next = Some(next);
        }
    }

    /// Step 2: the node publishes the instances in which it has sent `DECIDE`. After its seal, the
    /// last of them carry that.
    fn publish_notes(&mut self, store: &mut Store, log: &mut Log) {
        let Some(notebook) = &mut self.notebook else { return };
        let lines = notebook.read(store);
        let mut notes: Vec<_> = lines.chunks(self.config.limits.note_lines).collect();
        let is_last = self.is_sealed && notebook.is_through();
        let last = is_last.then(|| notes.pop().unwrap_or_default());
        for note in notes {
            log.submit_control(Control::Note(note.to_vec(), None).encode());
        }
        if let Some(last) = last {
            let seal = Seal { has_trail: store.trail(log.head().length).is_some() };
            log.submit_control(Control::Note(last.to_vec(), Some(seal)).encode());
            self.notebook = None;
        }
    }

    /// Step 2: a note is echoed only once this node has itself concluded all its bits.
    fn echo_notes(&mut self, replica: &mut Replica<Store>, log: &mut Log) {
        self.offers.retain(|&slot, offer| {
            if !log.awaits(slot) {
                return false;
            }
            let store = replica.storage();
            while offer.lines.pop_if(|line| lacking(store, line).is_empty()).is_some() {}
            if offer.lines.is_empty() {
                log.accept_control(replica, slot, offer.batch.clone());
            }
            !offer.lines.is_empty()
        });
    }

    /// Step 3: a node that has caught up sends no further `DECIDE`. Says whether it has sealed.
    fn seal(&mut self, replica: &mut Replica<Store>) -> bool {
        let Some(notebook) = &mut self.notebook else { return false };
        if notebook.has_caught_up(replica.storage()) {
            notebook.seal();
            replica.seal();
            self.is_sealed = true;
            self.save_seals(replica.storage());
        }
        self.is_sealed
    }

    /// Step 4: what stands in an ordered note is decided.
    fn settle(&mut self, replica: &mut Replica<Store>, lines: Vec<Line>) {
        let mut decided = Vec::new();
        replica.storage().settle_note(lines, &mut decided);
        decided.into_iter().for_each(|(id, decision)| replica.adopt(id, decision));
    }

    /// Step 4: the era closes with the epoch in which the sealers come to contain a closed set.
    fn is_closing(&self) -> bool {
        !self.sealers.is_empty() && self.config.trust.has_closed_set(self.sealers)
    }

    /// Step 5: what the node signs once the log has ended, and whether that is complete. It is not
    /// if the node cannot work out the trail; see [`Signatures`](super::signatures::Signatures).
    pub(crate) fn checkpoint(&self, store: &mut Store, log: &Log) -> Option<(Checkpoint, bool)> {
        let next = self.next.as_ref().filter(|_| log.has_ended(self))?;
        let (era, head) = (self.config.file.era, log.head());
        // Only a log that the first release has trimmed can lack its trail.
        let is_waived = self.lacks_trail && era == 1 && self.config.version == Version::One;
        let trail = if is_waived { Some(NO_HASH) } else { store.trail(head.length) };
        let checkpoint = Checkpoint {
            next: next.sha256(),
            previous: store.closing(era - 1).map_or(NO_HASH, |closing| closing.statement.sha256()),
            length: head.length,
            hash: head.hash,
            trail: trail.unwrap_or(NO_HASH),
            notes: store.heritage.notes,
            ids: store.shelve_ids(era, log.recent_keys()),
        };
        Some((checkpoint, trail.is_some()))
    }

    fn hear_seal(&mut self, store: &mut Store, sealer: NodeId, seal: Seal) {
        self.sealers.insert(sealer);
        self.lacks_trail |= !seal.has_trail;
        self.save_seals(store);
    }

    fn save_seals(&self, store: &mut Store) {
        let mut bytes = vec![self.is_sealed.into(), self.lacks_trail.into()];
        self.sealers.iter().for_each(|node| bytes.put_u8(node.index() as u8));
        store.tables.put(Key::about(Subject::Seals), bytes);
    }
}

/// The line's instances whose bits are neither settled nor concluded here.
fn lacking(store: &mut Store, line: &Line) -> Vec<InstanceId> {
    let (settled, bits) = store.settled(line);
    let Some(line) = line.clone().without(settled & !(bits ^ line.bits)) else { return Vec::new() };
    let lacking = line.instances().filter(|(id, bit)| store.concluded(id) != Some(*bit));
    lacking.map(|(id, _)| id).collect()
}

impl Steward<Store> for Closer {
    fn appended(&mut self, replica: &mut Replica<Store>, appended: &Appended, hash: BatchHash) {
        replica.storage().extend_trail(appended, hash);
    }

    fn ordered(&mut self, replica: &mut Replica<Store>, slot: Slot, batch: Bytes) {
        match Control::decode(&batch) {
            Some(Control::Change(change)) => self.begin(replica.storage(), change),
            Some(Control::Note(lines, seal)) if self.next.is_some() => {
                self.settle(replica, lines);
                seal.into_iter()
                    .for_each(|seal| self.hear_seal(replica.storage(), slot.lane, seal));
            }
            _ => {}
        }
    }

    fn is_closing(&self) -> bool {
        Self::is_closing(self)
    }
}
