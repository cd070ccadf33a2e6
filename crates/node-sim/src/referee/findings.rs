//! The promises that a run has broken so far.

use asymbft_consensus::InstanceId;
use asymbft_trust::NodeId;

use crate::plan::Plan;
use crate::report::{Promise, Report, Violation};

pub(crate) struct Findings<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) report: Report,
}

impl Findings<'_> {
    /// Notes what a node has done, unless it is faulty.
    pub(crate) fn add(&mut self, promise: Promise, node: NodeId, what: &str) {
        let violations = &mut self.report.violations;
        if self.plan.correct().contains(node) && violations.iter().all(|v| v.promise != promise) {
            violations
                .push(Violation { promise, detail: format!("{} {what}", self.plan.name(node)) });
        }
    }

    /// Whether these two are promised to agree.
    pub(super) fn must_agree(&self, a: NodeId, b: NodeId) -> bool {
        let (plan, standing) = (self.plan, self.plan.standing);
        let covered = if standing.guild.is_empty() { standing.wise } else { plan.correct() };
        covered.contains(a) && covered.contains(b)
    }
}

pub(super) fn show(id: &InstanceId) -> String {
    format!("{}/{}", id.topic.as_str(), id.sequence)
}
