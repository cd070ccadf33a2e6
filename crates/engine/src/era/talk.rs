//! Requests and replies between nodes that need not be in one era, and so go by name.
//!
//! Each is some JSON and then any number of binary parts, all after their lengths.

use asymbft_proof::{Change, Closing, Signature, Statement};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::reach::Unreached;
use crate::codec::{Put, Reader};
use crate::store::Shelf;

/// The largest request or reply.
pub const MAX_TALK_BYTES: usize = 8 << 20;
/// The most binary parts in one.
const MAX_PARTS: usize = 16_384;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Anyone may send this one.
    Hail(Hail),
    /// "Approve this change, which needs no operator."
    Endorse(Change),
    /// "Get this change, which renews me, approved and ordered."
    Petition(Change),
    /// "Your operator has approved this change. Approve it as you print it for the current era."
    Reaffirm(Change),
    /// "Tell me whom you cannot reach at the addresses of this change."
    Reach(Change),
    /// "Send the chunks that end with this hash."
    Chunks(Shelf, [u8; 32]),
    /// "Send the batches that end at this position." A binary part says about how many bytes,
    /// and then the first position that is wanted.
    Past(u64),
    /// "Send the closing proof of this era, and what shows its file."
    Earlier(u64),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Hail(Hail, Remarks),
    Endorsed(Signature),
    /// Nothing while the sender is still trying.
    Unreached(Option<Unreached>),
    /// The closing proof, and the one before it or else the first era's file.
    Earlier(Box<Closing>, Box<Result<Closing, String>>),
    /// The request is done. Whatever it asked for is in the binary parts.
    Done,
    /// Retention has dropped it.
    Gone,
    /// Why not, or not now.
    No(String),
}

/// What two nodes tell each other to find out who is ahead.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Hail {
    /// The last era that the sender knows of.
    pub(crate) era: u64,
    /// Closing proofs that the receiver may lack, in order.
    pub(crate) closings: Vec<Closing>,
    /// The sender's signature over the checkpoint of that era.
    pub(crate) signed: Option<Box<Signed>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Signed {
    pub(crate) statement: Statement,
    pub(crate) signature: Signature,
}

/// What a node that was hailed adds for the caller. The caller knows whom it has called.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Remarks {
    /// The process of the caller that was refused a link, because it has lost its memory.
    pub(crate) refused_run: Option<u64>,
    /// The hash of the checkpoint statement with which the caller's era began.
    pub(crate) anchor: Option<[u8; 32]>,
    /// Whether the sender takes part in its era, and lacks no entry that it wants.
    pub(crate) is_whole: bool,
}

pub(crate) fn encode(message: &impl Serialize, parts: &[Bytes]) -> Bytes {
    let mut bytes =
        Vec::with_capacity(256 + parts.iter().map(|part| part.len() + 4).sum::<usize>());
    bytes.put_blob(&serde_json::to_vec(message).unwrap_or_default());
    parts.iter().for_each(|part| bytes.put_blob(part));
    bytes.into()
}

/// The parts share no memory with `bytes`.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<(T, Vec<Bytes>)> {
    let (reader, mut room) = (&mut Reader(bytes), MAX_PARTS);
    let message = serde_json::from_slice(reader.blob()?).ok()?;
    let parts = reader.rest(|reader| {
        room = room.checked_sub(1)?;
        reader.blob().map(Bytes::copy_from_slice)
    });
    Some((message, parts?))
}
