//! Fetches the state that a checkpoint names, and serves it.

use asymbft_proof::Checkpoint;
use bytes::Bytes;

use crate::store::{Chunk, NO_HASH, Shelf, Store};

/// How many bytes of chunks are sent and taken at a time. A byte of notes is some four decisions.
fn page_bytes(shelf: Shelf) -> usize {
    if shelf == Shelf::Notes { 32 << 10 } else { 1 << 20 }
}

/// How far back from a checkpoint the node has all chunks.
pub(crate) struct Transfer {
    chains: [(Shelf, [u8; 32]); 2],
}

impl Transfer {
    /// `era` is the one that the checkpoint ends.
    pub(crate) fn new(era: u64, checkpoint: &Checkpoint) -> Self {
        Self { chains: [(Shelf::Ids(era), checkpoint.ids), (Shelf::Notes, checkpoint.notes)] }
    }

    /// The next chunk to fetch.
    pub(crate) fn lacking(&mut self, store: &mut Store) -> Option<(Shelf, [u8; 32])> {
        for (shelf, hash) in &mut self.chains {
            while *hash != NO_HASH && *hash != store.heritage.notes {
                match store.chunk(*shelf, *hash) {
                    Some(chunk) => *hash = chunk.previous(),
                    None => return Some((*shelf, *hash)),
                }
            }
        }
        None
    }
}

/// Some chunks from the one with this hash backwards.
pub(crate) fn serve(store: &mut Store, shelf: Shelf, mut hash: [u8; 32]) -> Vec<Bytes> {
    let (mut chunks, mut size) = (Vec::new(), 0);
    while size < page_bytes(shelf)
        && let Some(chunk) = store.chunk(shelf, hash)
    {
        (hash, size) = (chunk.previous(), size + chunk.0.len());
        chunks.push(chunk.0);
    }
    chunks
}

/// Takes what a peer has [served](serve). A chunk of notes is stored together with its decisions.
pub(crate) fn take(
    store: &mut Store,
    shelf: Shelf,
    mut hash: [u8; 32],
    chunks: Vec<Bytes>,
) -> Result<(), String> {
    let mut size = 0;
    for chunk in chunks.into_iter().map(Chunk) {
        if size >= page_bytes(shelf) || store.chunk(shelf, hash).is_some() {
            break;
        }
        if chunk.hash() != hash {
            return Err("its state does not have the checkpoint's hash".to_owned());
        }
        if shelf == Shelf::Notes {
            store.take_notes(&chunk);
        }
        (hash, size) = (chunk.previous(), size + chunk.0.len());
        store.put_chunk(shelf, chunk);
    }
    Ok(())
}
