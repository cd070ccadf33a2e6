//! Asymmetric Byzantine quorum systems: who trusts whom, and what follows from it.
//!
//! Each node names the sets of nodes that are enough for it (its *quorums*) or the sets that it
//! thinks may fail together. This crate reads those statements, answers quorum and kernel
//! questions on bit sets without listing any quorum, and checks that the statements fit together.
//!
//! ```
//! use asymbft_trust::{Trust, Verdict};
//!
//! let trust = Trust::parse(r#"
//!     nodes = ["a", "b", "c", "d"]
//!     [trust]
//!     default.may_fail = "1 of nodes"
//! "#)?;
//! assert_eq!(trust.check(), Verdict::Valid);
//!
//! let a = trust.node("a")?;
//! assert!(trust.is_quorum(a, trust.set(["a", "b", "d"])?));
//! assert!(trust.is_kernel(a, trust.set(["b", "c"])?));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod blocks;
mod budget;
mod closed;
mod colouring;
mod error;
mod expression;
mod fatal;
mod figures;
mod file;
mod formula;
mod goal;
mod guild;
mod minimal;
mod names;
mod printer;
mod set;
#[cfg(test)]
mod steps;
mod syntax;
mod trust;
mod twins;
mod validity;

pub use error::{ExpressionError, TrustError, UnknownNode};
pub use figures::{Figures, NodeFigures};
pub use formula::Formula;
pub use guild::Standing;
pub use names::node_name;
pub use set::{MAX_NODES, NodeId, NodeSet};
pub use trust::Trust;
pub use validity::{Verdict, Witness};
#[doc(hidden)]
pub use {error::toml_mistake, names::suggestion};

/// A search ran out of its fixed allowance of steps. The same input always gives the same result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the search is too large to finish")]
pub struct TooHard;
