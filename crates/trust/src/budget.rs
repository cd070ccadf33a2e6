//! The bound on every search.

use crate::TooHard;

/// A fixed allowance of gate evaluations, so that giving up does not depend on the machine.
pub(crate) struct Budget(pub(crate) u64);

impl Budget {
    pub(crate) fn new(steps: u64) -> Self {
        Self(steps)
    }

    pub(crate) fn spend(&mut self, steps: u64) -> Result<(), TooHard> {
        self.0 = self.0.checked_sub(steps).ok_or(TooHard)?;
        Ok(())
    }
}
