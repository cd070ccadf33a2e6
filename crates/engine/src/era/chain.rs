//! The eras that a node knows of, and how it learns of later and earlier ones.

use std::collections::BTreeSet;
use std::sync::Arc;

use asymbft_proof::{Checkpoint, Closing, ClusterFile, Place};
use asymbft_trust::NodeSet;

use crate::keys::Keys;
use crate::store::Store;

/// How many closing proofs go into one message, unless they have this many bytes.
const SENT_CLOSINGS: u64 = 8;
const SENT_BYTES: usize = 1 << 20;

pub(crate) struct Chain {
    /// The file that the operator has given the node, which may be of any era.
    given: Arc<ClusterFile>,
    current: Arc<ClusterFile>,
    /// The era before it.
    before: Option<Arc<ClusterFile>>,
    /// The checkpoint with which the current era began.
    checkpoint: Option<Checkpoint>,
    /// The first era whose file is here. So are the closing proofs from its own on.
    earliest: u64,
    /// The members that have sent the proof before those with signatures that do not verify.
    unverified: BTreeSet<String>,
}

impl Chain {
    pub(crate) fn open(given: Arc<ClusterFile>, store: &mut Store) -> Self {
        let mut known = store.known_eras();
        // A newcomer that too few could tell how its era began can check that from an earlier file.
        if let Some((era, _)) = known.take_if(|(earliest, last)| {
            store.heritage.era == 0 && earliest == last && given.era < *last
        }) {
            store.drop_era_file(era);
            store.heritage.era = (given.era == 1).into();
            store.save_heritage();
        }
        let (earliest, last) = known.unwrap_or((given.era, given.era));
        let mut chain = Self {
            current: given.clone(),
            before: store.era_file(last - 1),
            checkpoint: store.closing(last - 1).and_then(|proof| proof.checkpoint().copied()),
            unverified: BTreeSet::new(),
            given,
            earliest,
        };
        if last == chain.given.era && last == earliest {
            store.put_era_file(&chain.given);
        } else if let Some(stored) = store.era_file(last) {
            chain.set_current(Arc::unwrap_or_clone(stored));
        }
        chain
    }

    /// Where the given file is of this very era, its addresses and authorities count.
    fn set_current(&mut self, file: ClusterFile) {
        self.current = Arc::new(match file.digest == self.given.digest {
            true => {
                ClusterFile { former: file.former, renews: file.renews, ..(*self.given).clone() }
            }
            false => file,
        });
    }

    pub(crate) fn current(&self) -> &Arc<ClusterFile> {
        &self.current
    }

    pub(crate) fn given(&self) -> &ClusterFile {
        &self.given
    }

    pub(crate) fn checkpoint(&self) -> Option<Checkpoint> {
        self.checkpoint
    }

    /// The era whose closing proof is to be fetched next, going backwards.
    pub(crate) fn lacking(&self) -> Option<u64> {
        (self.earliest > 1).then(|| self.earliest - 1)
    }

    /// Those who may know of a later era: the members of this one, and of the given file if that
    /// is ahead. With `also_former`, those of the era before too.
    pub(crate) fn contacts(&self, also_former: bool) -> Vec<(&str, &Place)> {
        let ahead = Some(&self.given).filter(|given| given.era > self.current.era);
        let before = self.before.as_ref().filter(|_| also_former);
        let mut contacts: Vec<(&str, &Place)> = Vec::new();
        for file in ahead.into_iter().chain([&self.current]).chain(before) {
            for (name, place) in file.names().into_iter().zip(&file.members) {
                if !place.address.is_empty() && contacts.iter().all(|(known, _)| *known != name) {
                    contacts.push((name, place));
                }
            }
        }
        contacts
    }

    /// Some closing proofs from that of `era` on.
    pub(crate) fn closings_from(&self, store: &mut Store, era: u64) -> Vec<Closing> {
        let mut size = 0;
        let eras = era..self.current.era.min(era.saturating_add(SENT_CLOSINGS));
        let closings = eras.map_while(|era| store.closing(era)).take_while(|closing| {
            let signatures =
                closing.signatures.iter().map(|signature| signature.certificates.len());
            let before = size;
            size += closing.cluster_file.len() + signatures.sum::<usize>();
            before == 0 || size <= SENT_BYTES
        });
        closings.collect()
    }

    /// Takes a closing proof from anyone. One that is not of the current era is ignored.
    pub(crate) fn hear(
        &mut self,
        store: &mut Store,
        keys: &dyn Keys,
        closing: &Closing,
    ) -> Result<(), String> {
        if closing.statement.era == self.current.digest {
            check_signatures(&self.current, keys, closing)?;
            self.extend(store, closing)?;
        }
        Ok(())
    }

    /// Moves on by a closing proof whose signatures are known to be good.
    pub(crate) fn extend(&mut self, store: &mut Store, closing: &Closing) -> Result<(), String> {
        let next = closing.next_file(&self.current)?;
        store.put_closing(self.current.era, closing);
        store.put_era_file(&next);
        (self.before, self.checkpoint) =
            (Some(self.current.clone()), closing.checkpoint().copied());
        self.set_current(next);
        Ok(())
    }

    /// The hash that the [lacking](Self::lacking) proof's statement has, if a later one names it.
    pub(crate) fn anchor(&self, store: &mut Store) -> Option<[u8; 32]> {
        Some(store.closing(self.earliest)?.checkpoint()?.previous)
    }

    /// Takes the lacking proof from the member `from`, given its statement's hash. `before` shows
    /// the file of the era that it ends.
    pub(crate) fn prepend(
        &mut self,
        store: &mut Store,
        keys: &dyn Keys,
        (from, anchor): (&str, [u8; 32]),
        closing: &Closing,
        before: Result<Closing, String>,
    ) -> Result<(), String> {
        let checkpoint = closing.checkpoint().filter(|_| closing.statement.sha256() == anchor);
        let checkpoint = *checkpoint.ok_or("its checkpoint is not the one that was signed")?;
        let file = earlier_file(checkpoint, before)?;
        let next = closing.next_file(&file)?;
        if store.era_file(self.earliest).is_none_or(|known| known.digest != next.digest) {
            return Err("it leads to another era".to_owned());
        }
        // Operators may have replaced an authority within that era, by editing their files.
        if check_signatures(&file, keys, closing).is_err() {
            self.unverified.insert(from.to_owned());
            let senders = self.unverified.iter().filter_map(|name| self.current.node(name));
            let rest = self.current.trust.nodes() - senders.collect();
            if self.current.trust.has_closed_set(rest) {
                return Err("its signatures do not verify".to_owned());
            }
        }
        store.put_closing(file.era, closing);
        store.put_era_file(&next);
        store.put_era_file(&file);
        (self.earliest, self.unverified) = (file.era, BTreeSet::new());
        if next.era == self.current.era {
            (self.before, self.checkpoint) = (Some(file.into()), Some(checkpoint));
            self.set_current(next);
        }
        Ok(())
    }
}

/// The file of the era that `checkpoint` ends. Nothing signs the first era's authorities, so those
/// are the sender's word. They serve only to check signatures that a later checkpoint vouches for.
fn earlier_file(
    checkpoint: Checkpoint,
    before: Result<Closing, String>,
) -> Result<ClusterFile, String> {
    let text = before.as_ref().map_or_else(|first| first, |closing| &closing.cluster_file);
    let file = ClusterFile::parse(text).map_err(|_| "its cluster file is unreadable")?;
    let is_named = before.map_or(file.era == 1, |before| {
        before.statement.sha256() == checkpoint.previous
            && before.checkpoint().is_some_and(|before| before.next == file.sha256())
    });
    is_named.then_some(file).ok_or_else(|| "its cluster file is not that era's".to_owned())
}

fn check_signatures(file: &ClusterFile, keys: &dyn Keys, closing: &Closing) -> Result<(), String> {
    let mut signers = NodeSet::EMPTY;
    for signature in &closing.signatures {
        if !signers.insert(keys.check(file, &closing.statement, signature)?) {
            return Err("a node has signed twice".to_owned());
        }
    }
    match file.trust.has_closed_set(signers) {
        true => Ok(()),
        false => Err("its signers contain no closed set".to_owned()),
    }
}
