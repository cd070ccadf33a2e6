//! A disk that can fill up and misread.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asymbft_engine::{Disk, DiskError, Entries, Key, MemoryDisk};
use bytes::Bytes;

#[derive(Default)]
pub(crate) struct FaultyDisk {
    pub(crate) sound: std::sync::Arc<MemoryDisk>,
    pub(crate) is_over_quota: AtomicBool,
    pub(crate) next_read_fails: AtomicBool,
}

impl FaultyDisk {
    /// Lets the referee look at an engine, with no read failing meanwhile.
    pub(crate) fn calmly(&self, look: impl FnOnce()) {
        let fails = self.next_read_fails.swap(false, Relaxed);
        look();
        self.next_read_fails.store(fails, Relaxed);
    }
}

impl Disk for FaultyDisk {
    fn get(&self, key: &Key) -> Result<Option<Bytes>, DiskError> {
        let value = self.sound.get(key)?;
        match value.is_some() && self.next_read_fails.swap(false, Relaxed) {
            true => Err(DiskError::Failed("a simulated read".to_owned())),
            false => Ok(value),
        }
    }

    fn scan(&self, range: Range<Key>) -> Entries<'_> {
        self.sound.scan(range)
    }

    fn bytes(&self) -> u64 {
        if self.is_over_quota.load(Relaxed) { u64::MAX } else { 0 }
    }
}
