//! The rates at which one peer can make this node write.
//!
//! Any member can start work for all, through open topics and the log. Nothing is dropped to limit
//! that: a link that goes too fast is read more slowly.

use std::num::NonZeroU32;
use std::time::Duration;

/// How much of its rates a peer can save up.
const BURST: Duration = Duration::from_secs(1);

/// All links of a peer share this, so calling again gains it nothing.
pub(crate) struct Allowance {
    instances_per_second: NonZeroU32,
    mib_per_second: NonZeroU32,
    /// The time by which the rates would have covered all that was charged.
    paid: Duration,
}

impl Allowance {
    pub(crate) fn new(instances_per_second: NonZeroU32, mib_per_second: NonZeroU32) -> Self {
        Self { instances_per_second, mib_per_second, paid: Duration::ZERO }
    }

    /// If the peer is then over its rates, returns when it is within them again.
    pub(crate) fn charge(
        &mut self,
        now: Duration,
        open_instances: u64,
        batch_bytes: u64,
    ) -> Option<Duration> {
        let cost = Duration::from_secs(open_instances) / self.instances_per_second.get()
            + Duration::from_secs(batch_bytes) / (1 << 20) / self.mib_per_second.get();
        self.paid = self.paid.max(now) + cost;
        self.paid.checked_sub(BURST).filter(|&due| due > now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_waits_for_all_that_is_over_a_seconds_worth() {
        let [instances, mib] = [500_000, 128].map(|rate| NonZeroU32::new(rate).unwrap());
        let mut allowance = Allowance::new(instances, mib);
        assert_eq!(allowance.charge(Duration::ZERO, 250_000, 64 << 20), None);
        let due = allowance.charge(Duration::ZERO, 500_000, 256 << 20);
        assert_eq!(due, Some(Duration::from_secs(3)));
    }
}
