//! All the logic of an asymbft node, with no I/O, clock, thread or randomness.
//!
//! An [`Engine`] takes [`Event`]s, and ends each *step* with one [`Batch`] of writes and the
//! [`Effects`] that may happen once that batch is durable. It reads through a [`Disk`]. The node
//! service drives it with sockets and files, and the simulator with a seed.
//!
//! ```
//! use std::sync::Arc;
//! use std::time::Duration;
//!
//! use asymbft_coin::Digest;
//! use asymbft_consensus::{InstanceId, Topic};
//! use asymbft_engine::{Caller, Config, Engine, Event, MemoryDisk, Work};
//! use asymbft_trust::Trust;
//!
//! let trust = Arc::new(Trust::parse(r#"nodes = ["alone"]"#)?);
//! let config = Config::new(trust.clone(), trust.node("alone")?, Digest([0; 32]));
//! let disk = Arc::new(MemoryDisk::default());
//! let mut engine = Engine::new(config, disk.clone())?;
//!
//! let vote = InstanceId::new(Topic::new("votes")?, 1);
//! engine.handle(Duration::ZERO, Event::Propose(Caller(7), Work::Call((vote, true))));
//! let step = engine.finish_step(Duration::ZERO)?;
//! disk.commit(step.writes);
//! let answer = step.effects.decisions[0].clone();
//! assert!(answer.caller == Caller(7) && answer.outcome?.decision.value);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! This crate joins parts of asymbft. Its interface follows their needs from release to release.

mod allowance;
mod backlog;
pub mod backup;
mod changes;
mod clients;
#[doc(hidden)]
pub mod codec;
mod config;
mod disk;
mod effects;
mod engine;
mod era;
mod event;
mod heads;
mod intake;
mod keys;
mod library;
mod lineage;
mod memory;
mod peers;
mod pending;
mod report;
mod reserve;
mod resync;
mod seat;
mod sitting;
mod status;
mod store;
pub mod wire;

pub use changes::{Applying, Rejection};
pub use config::{Config, Limits, Origin};
pub use disk::{Batch, Disk, DiskError, Entries, Key, Kind, LARGE_VALUE_BYTES};
pub use effects::{Answer, Call, Durable, Effects, Notice, Refill, Refused, Response, Role, Step};
pub use engine::{Engine, TICK};
pub use era::{Edit, MAX_TALK_BYTES};
pub use event::{Caller, Dealt, Event, Hello, Lineage, LinkId, Proposal, Run, Work};
pub use keys::Keys;
pub use library::Library;
pub use memory::MemoryDisk;
pub use pending::{PendingPage, PendingVote};
pub use status::{EraStatus, Explanation, PeerStatus, Problem, ReserveStatus, Status};
pub use store::{Archive, Decided, ReadError};
