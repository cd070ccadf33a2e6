//! Eras: how one ends, and how a node gets into the next from wherever it is.
//!
//! | File | Holds |
//! |---|---|
//! | `closing`, `handover` | The numbered steps, with `control`, `notebook` and `signatures` |
//! | `approval`, `self_approval`, `standing`, `consent` | What makes a change valid, and who agrees to it |
//! | `petitions`, `desk`, `reach` | What is gathered before a change is ordered |
//! | `chain`, `edits`, `transfer`, `gaps`, `sources` | Closing proofs, their state, and older entries |
//! | `passage`, `asking`, `serving` | Where the node stands, and what it says through `talk` to its `contacts` |

mod approval;
mod asking;
mod chain;
mod closing;
mod consent;
mod contacts;
mod control;
mod desk;
mod edits;
mod gaps;
mod handover;
mod notebook;
mod passage;
mod petitions;
mod reach;
mod self_approval;
mod serving;
mod signatures;
mod sources;
mod standing;
mod talk;
mod transfer;

pub(crate) use self::approval::{Motion, Scope};
pub(crate) use self::closing::Closer;
pub(crate) use self::control::Control;
pub use self::edits::Edit;
pub(crate) use self::passage::Passage;
pub(crate) use self::petitions::Awaited;
pub(crate) use self::standing::{Fate, describe, is_same, outlasts};
pub use self::talk::MAX_TALK_BYTES;
