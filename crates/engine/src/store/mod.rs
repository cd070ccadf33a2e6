//! A node's durable state: what it has said and decided, its shares, and the log.
//!
//! One step of the engine is one batch. Instances are stored 64 to a page and decisions in runs, so
//! that a step with thousands of them writes dozens of keys.

mod agreed;
mod chunks;
mod decision;
mod eras;
mod history;
mod log;
mod note;
mod pages;
mod settled;
mod state;
mod tables;
mod trail;

pub(crate) use self::chunks::{Chunk, NO_HASH, Shelf};
pub(crate) use self::eras::{first_epoch, first_number, restored_slot};
pub use self::history::Decided;
pub use self::log::ReadError;
pub(crate) use self::note::{Draft, Line, put_lines, read_lines};
pub(crate) use self::state::Store;
pub use self::tables::Archive;
pub(crate) use self::trail::Link;
