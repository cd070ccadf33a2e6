//! What the log needs of a disk.

use asymbft_consensus::InstanceId;
use bytes::Bytes;

use crate::{Appended, BatchHash, EntryKey, Head, Slot};

/// What a node has said about a slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vouched {
    /// Its `ECHO`.
    pub echo: Option<BatchHash>,
    /// Its `READY`.
    pub ready: Option<BatchHash>,
}

/// The log's durable state. It shares the replica's storage, with its one sync and its rules.
pub trait Storage: asymbft_consensus::Storage {
    /// The last head that was recorded.
    fn head(&mut self) -> Option<Head>;

    /// Replaces the head. Under protocol 2 its `next` is twice as long as that of
    /// [`Log::head`](crate::Log::head): the second half holds each lane's last outcome.
    fn record_head(&mut self, head: &Head);

    /// What the node has said about a slot, however long ago.
    fn vouched(&mut self, slot: Slot) -> Vouched;

    /// Replaces what the node has said about a slot.
    fn record_vouched(&mut self, slot: Slot, vouched: Vouched);

    /// The slot's batch, unless the node never had it or retention has dropped it.
    fn batch(&mut self, slot: Slot) -> Option<Bytes>;

    /// Replaces the slot's batch.
    fn record_batch(&mut self, slot: Slot, batch: Bytes);

    /// Notes that a stored batch has been ordered.
    fn record_appended(&mut self, appended: &Appended);

    /// The keys of all entries from `position` on, in order. Earlier ones may come too.
    fn keys_from(&mut self, position: u64) -> Vec<(EntryKey, u64)>;

    /// Whether there is room for another batch. While there is none, the log takes no batch of
    /// entries from peers and packs none, and so stands still.
    fn has_room(&self) -> bool {
        true
    }

    /// Removes the record of a decided vote of the log, so that it is recalled as blank. Under
    /// protocol 2 the head stands for every vote that changed nothing, so an empty or steady epoch
    /// leaves nothing behind. A storage that keeps the record only takes more room.
    fn forget_vote(&mut self, id: &InstanceId) {
        let _ = id;
    }
}
