//! Eras: how one ends, and how a node gets into the next from wherever it is.
//!
//! | File | Holds |
//! |---|---|
//! | `closing`, `handover` | The numbered steps, with `control`, `notebook` and `signatures` |
//! | `approval`, `desk`, `consent` | What makes a change valid, and who agrees to it |
//! | `chain`, `transfer`, `gaps` | Closing proofs, their state, and older entries |
//! | `passage`, `asking`, `serving` | Where the node stands, and what it says through `talk` to its `contacts` |

mod approval;
mod asking;
mod chain;
mod closing;
mod consent;
mod contacts;
mod control;
mod desk;
mod gaps;
mod handover;
mod notebook;
mod passage;
mod serving;
mod signatures;
mod talk;
mod transfer;

pub(crate) use self::approval::Motion;
pub(crate) use self::closing::Closer;
pub(crate) use self::control::Control;
pub(crate) use self::passage::Passage;
pub use self::talk::MAX_TALK_BYTES;
