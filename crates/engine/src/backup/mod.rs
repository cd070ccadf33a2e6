//! Backups: what a cluster has agreed, as a sequence of [`Record`]s, and a new store made from them.
//!
//! A backup holds no secret, and nothing that a node has said in a vote. Nodes that all go back to
//! one have forgotten their words, so they begin a new cluster with another id.

mod compare;
mod record;
mod restore;
mod save;

pub use self::compare::Comparison;
pub use self::record::{Contents, MAX_RECORD_BYTES, Record};
pub use self::restore::{RestoreError, Restorer};
pub use self::save::{SaveError, save};
