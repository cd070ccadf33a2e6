//! Bounds what peers can make a node hold, and remembers where it has let something go.

use std::hash::BuildHasher;

use asymbft_trust::NodeId;
use foldhash::fast::FixedState;

use crate::InstanceId;

/// Units of memory, each an instance or a distant round, charged to peers.
///
/// Any peer may use what is free of the pool, and each is sure of an equal share of it even when
/// others have filled it. So the total stays under twice the pool.
#[derive(Debug)]
pub(crate) struct Budget {
    pool: usize,
    share: usize,
    total: usize,
    used: Vec<usize>,
}

impl Budget {
    pub(crate) fn new(pool: usize, nodes: usize) -> Self {
        let share = pool / nodes.saturating_sub(1).max(1);
        Self { pool, share, total: 0, used: vec![0; nodes] }
    }

    pub(crate) fn has_room(&self, peer: NodeId) -> bool {
        self.used[peer.index()] < self.share || self.total < self.pool
    }

    /// Takes a unit for `peer`, if it may have one.
    pub(crate) fn charge(&mut self, peer: NodeId) -> bool {
        let allowed = self.has_room(peer);
        self.used[peer.index()] += usize::from(allowed);
        self.total += usize::from(allowed);
        allowed
    }

    pub(crate) fn refund(&mut self, peer: NodeId) {
        self.used[peer.index()] -= 1;
        self.total -= 1;
    }
}

/// The instances in which a message was dropped lately, as filters of fixed size. A false positive
/// costs one needless `ASK`.
///
/// It spares an instance the wait for its nudge, which asks for the same. So an instance that has
/// aged out of here starts a little later, and still hears all that it missed.
#[derive(Debug, Default)]
pub(crate) struct Forgotten {
    /// The filter that is being filled, and the one before it. An unused one holds no memory.
    generations: [Vec<u64>; 2],
    ticks: u32,
}

impl Forgotten {
    const WORDS: usize = 1 << 15;
    /// An instance is remembered for at least this many ticks, and at most twice as many.
    const GENERATION_TICKS: u32 = 64;

    pub(crate) fn insert(&mut self, id: &InstanceId) {
        let (filter, (word, bit)) = (&mut self.generations[0], Self::place(id));
        filter.resize(Self::WORDS, 0);
        filter[word] |= bit;
    }

    pub(crate) fn may_contain(&self, id: &InstanceId) -> bool {
        self.generations.iter().filter(|filter| !filter.is_empty()).any(|filter| {
            let (word, bit) = Self::place(id);
            filter[word] & bit != 0
        })
    }

    pub(crate) fn tick(&mut self) {
        self.ticks = (self.ticks + 1) % Self::GENERATION_TICKS;
        if self.ticks == 0 {
            self.generations[1] = std::mem::take(&mut self.generations[0]);
        }
    }

    fn place(id: &InstanceId) -> (usize, u64) {
        let hash = FixedState::default().hash_one(id);
        ((hash / 64) as usize % Self::WORDS, 1 << (hash % 64))
    }
}
