//! Signs what this node has stored, and collects what its peers sign. Nothing here is on the path
//! of a decision: it has its own connections, and bounded shares of other threads.

mod line;
mod notary;
mod prover;
mod service;
mod share;
mod signature;

pub(crate) use self::notary::{Notary, Subject};
pub(crate) use self::prover::Prover;
pub(crate) use self::service::Signing;
pub(crate) use self::signature::{from_wire, to_wire};
