//! What a replica needs of a disk.

use asymbft_coin::Hand;

use crate::{Decision, InstanceId, Round, Said};

/// What a node has stored about an instance.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// It has said nothing there.
    Blank,
    /// It has said this, in this order, and has not decided.
    Open(Vec<Said>),
    /// It has decided.
    Decided(Decision),
}

/// A node's durable state, which is nothing but what it has said and decided.
///
/// Reads see earlier writes at once, synced or not. Only [`sync`](Self::sync) can fail: a read or
/// write that goes wrong returns anything, and makes every later `sync` fail. Since nothing leaves
/// a [`Replica`](crate::Replica) without a sync, nobody sees what followed from it.
pub trait Storage {
    /// Why the storage has failed.
    type Error;

    /// What is stored about the instance.
    fn recall(&mut self, id: &InstanceId) -> Record;

    /// Adds to what the node has said.
    fn record_said(&mut self, id: &InstanceId, said: &Said);

    /// Replaces what the node has said by its decision.
    fn record_decision(&mut self, id: &InstanceId, decision: Decision);

    /// Notes the bit for which a [sealed](crate::Replica::seal) node would have sent `DECIDE`. The
    /// first one counts.
    fn record_conclusion(&mut self, id: &InstanceId, bit: bool) {
        let _ = (id, bit);
    }

    /// The node's predistributed shares for a round, if it has them.
    fn hand(&mut self, id: &InstanceId, round: Round) -> Option<Hand>;

    /// Makes all writes since the last sync durable, all or none.
    fn sync(&mut self) -> Result<(), Self::Error>;
}
