//! One stream between two processes.

use std::collections::VecDeque;

use asymbft_engine::Hello;
use asymbft_trust::NodeId;
use bytes::Bytes;

use crate::Time;

/// A frame on its way.
pub(crate) struct Packet {
    pub(crate) frame: Bytes,
    pub(crate) due: Time,
    /// The sender's last commit, if the frame holds the sender's own word in a vote or the log.
    pub(crate) follows: Option<u64>,
}

/// One end of a link, with what is on its way there.
pub(crate) struct End {
    pub(crate) machine: usize,
    /// The process's id.
    pub(crate) run: u64,
    /// How often that process had moved.
    pub(crate) term: u32,
    /// Its place in the link's era.
    pub(crate) place: NodeId,
    /// What that process said, and the commits that it had then.
    pub(crate) hello: Hello,
    pub(crate) timeline: Vec<u64>,
    pub(crate) inbound: VecDeque<Packet>,
    /// Whether the engine has sent a frame, before which nothing is read.
    pub(crate) has_accepted: bool,
    /// Whether the engine has let go of the link.
    pub(crate) has_closed: bool,
    pub(crate) is_delivery_due: bool,
    pub(crate) stalled_until: Time,
}

pub(crate) struct Link {
    pub(crate) era: u64,
    /// The one that dialled, and the other.
    pub(crate) ends: [End; 2],
    pub(crate) is_broken: bool,
}

impl End {
    pub(crate) fn new(
        (machine, run): (usize, u64),
        (term, place): (u32, NodeId),
        hello: Hello,
        timeline: Vec<u64>,
    ) -> Self {
        Self {
            machine,
            run,
            term,
            place,
            hello,
            timeline,
            inbound: VecDeque::new(),
            has_accepted: false,
            has_closed: false,
            is_delivery_due: false,
            stalled_until: 0,
        }
    }
}

impl Link {
    pub(crate) fn side_of(&self, machine: usize) -> usize {
        usize::from(self.ends[0].machine != machine)
    }
}
