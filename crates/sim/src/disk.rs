//! Storage in memory that loses, in a crash, whatever was not synced.

use std::rc::Rc;

use asymbft_coin::Hand;
use asymbft_consensus::{Decision, InstanceId, Record, Round, Said};
use asymbft_log::{Appended, EntryKey, Head, Slot, Vouched};
use asymbft_trust::NodeId;
use bytes::Bytes;
use foldhash::HashMap;

use crate::deck::Deck;

/// The power failed during a sync.
#[derive(Debug)]
pub(crate) struct PowerCut;

#[derive(Clone, Debug, Default)]
struct Contents {
    records: HashMap<InstanceId, Record>,
    head: Option<Head>,
    vouched: HashMap<Slot, Vouched>,
    batches: HashMap<Slot, Bytes>,
    keys: Vec<(EntryKey, u64)>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Disk {
    contents: Contents,
    /// Once the disk is doomed, what it will hold after the crash.
    survives: Option<Contents>,
    is_dirty: bool,
    /// Where predistributed shares come from. Without it, the node must fetch each hand.
    window: Option<(Rc<Deck>, NodeId)>,
}

impl Disk {
    pub(crate) fn new(window: Option<(Rc<Deck>, NodeId)>) -> Self {
        Self { window, ..Self::default() }
    }

    /// Makes the next sync that has something to write fail, which is the worst time for a crash.
    /// Nodes are flushed after every input, so nothing is waiting for a sync at this point.
    pub(crate) fn doom(&mut self) {
        self.survives.get_or_insert_with(|| self.contents.clone());
    }

    /// Whether a sync has failed.
    pub(crate) fn has_failed(&self) -> bool {
        self.survives.is_some() && self.is_dirty
    }

    /// The disk as a restart finds it.
    pub(crate) fn recover(self) -> Self {
        Self { contents: self.survives.unwrap_or(self.contents), ..Self::new(self.window) }
    }

    /// Every instance with a record, in order, and its decision if it has one.
    pub(crate) fn instances(&self) -> Vec<(InstanceId, Option<Decision>)> {
        let listed = self.contents.records.iter().map(|(id, record)| match record {
            Record::Decided(decision) => (id.clone(), Some(*decision)),
            Record::Blank | Record::Open(_) => (id.clone(), None),
        });
        let mut instances: Vec<_> = listed.collect();
        instances.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        instances
    }

    /// Drops a batch, as retention does.
    #[cfg(test)]
    pub(crate) fn drop_batch(&mut self, slot: Slot) {
        self.contents.batches.remove(&slot);
    }

    fn write(&mut self) -> &mut Contents {
        self.is_dirty = true;
        &mut self.contents
    }
}

impl asymbft_consensus::Storage for Disk {
    type Error = PowerCut;

    fn recall(&mut self, id: &InstanceId) -> Record {
        self.contents.records.get(id).cloned().unwrap_or(Record::Blank)
    }

    fn record_said(&mut self, id: &InstanceId, said: &Said) {
        match self.write().records.get_mut(id) {
            Some(Record::Open(earlier)) => earlier.push(said.clone()),
            _ => _ = self.contents.records.insert(id.clone(), Record::Open(vec![said.clone()])),
        }
    }

    fn record_decision(&mut self, id: &InstanceId, decision: Decision) {
        self.write().records.insert(id.clone(), Record::Decided(decision));
    }

    fn hand(&mut self, id: &InstanceId, round: Round) -> Option<Hand> {
        self.window.as_ref().map(|(deck, me)| deck.hand(id, round, *me))
    }

    fn sync(&mut self) -> Result<(), PowerCut> {
        if self.has_failed() {
            return Err(PowerCut);
        }
        self.is_dirty = false;
        Ok(())
    }
}

impl asymbft_log::Storage for Disk {
    fn head(&mut self) -> Option<Head> {
        self.contents.head.clone()
    }

    fn record_head(&mut self, head: &Head) {
        self.write().head = Some(head.clone());
    }

    fn vouched(&mut self, slot: Slot) -> Vouched {
        self.contents.vouched.get(&slot).copied().unwrap_or_default()
    }

    fn record_vouched(&mut self, slot: Slot, vouched: Vouched) {
        self.write().vouched.insert(slot, vouched);
    }

    fn batch(&mut self, slot: Slot) -> Option<Bytes> {
        self.contents.batches.get(&slot).cloned()
    }

    fn record_batch(&mut self, slot: Slot, batch: Bytes) {
        self.write().batches.insert(slot, batch);
    }

    fn record_appended(&mut self, appended: &Appended) {
        self.write().keys.extend(&appended.keys);
    }

    fn keys_from(&mut self, position: u64) -> Vec<(EntryKey, u64)> {
        self.contents.keys.iter().copied().filter(|&(_, at)| at >= position).collect()
    }
}
