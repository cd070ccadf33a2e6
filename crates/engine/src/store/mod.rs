//! A node's durable state: what it has said and decided, its shares, and the log.
//!
//! One step of the engine is one batch. Instances are stored 64 to a page and decisions in runs, so
//! that a step with thousands of them writes dozens of keys.

mod decision;
mod history;
mod log;
mod pages;
mod state;
mod tables;

pub use self::history::Decided;
pub use self::log::ReadError;
pub(crate) use self::state::Store;
pub use self::tables::Archive;
