//! What can go wrong with a call.

use std::error::Error as _;

use asymbft_proto::OTHER_HISTORY;
use tonic::{Code, Status};

use crate::cause::Cause;

/// A failed call.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL or the TLS files cannot be used.
    #[error("cannot use the endpoint {endpoint:?}: {why}")]
    #[non_exhaustive]
    Endpoint {
        /// The URL.
        endpoint: String,
        /// The cause.
        why: String,
    },
    /// The node is away or stopping. The call may have taken effect, and is safe to retry if it is
    /// a proposal, a read, or an entry with an id.
    #[error("cannot reach {endpoint}: {why}")]
    #[non_exhaustive]
    Unreachable {
        /// The node.
        endpoint: String,
        /// The cause.
        why: String,
    },
    /// The node answered with an error.
    #[error("{endpoint} says: {}", status.message())]
    #[non_exhaustive]
    Refused {
        /// The node.
        endpoint: String,
        /// Its answer.
        status: Status,
    },
}

impl Error {
    /// A node that has not answered in the time that the caller gave it.
    pub fn timed_out(endpoint: &str) -> Self {
        Self::Unreachable {
            endpoint: endpoint.to_owned(),
            why: "it did not answer in time".to_owned(),
        }
    }

    /// Whether the node takes no part in the cluster, because it has been removed or is not a member
    /// yet. Another node may do what this one would not.
    pub fn is_outside(&self) -> bool {
        matches!(self, Self::Refused { status, .. } if status.metadata().contains_key("asymbft-removed"))
    }

    /// Whether the node has another history than this client has read, since the cluster was restored
    /// or made anew, or the node is another cluster's. What was read may not hold there.
    pub fn is_other_history(&self) -> bool {
        matches!(self, Self::Refused { status, .. } if status.metadata().contains_key(OTHER_HISTORY))
    }

    /// Names the fix for a method that a node does not know.
    pub(crate) fn or_upgrade(status: Status) -> Status {
        match status.code() {
            Code::Unimplemented => Status::unimplemented("its release cannot do this; upgrade it"),
            _ => status,
        }
    }

    pub(crate) fn of_call(
        endpoint: &str,
        status: Status,
        explain: impl FnOnce(&Cause) -> String,
    ) -> Self {
        let endpoint = endpoint.to_owned();
        // A status with a source was made here, out of a broken connection.
        match status.source() {
            Some(source) => Self::Unreachable { endpoint, why: explain(source) },
            None if status.code() == Code::Unavailable => {
                Self::Unreachable { endpoint, why: status.message().to_owned() }
            }
            None => Self::Refused { endpoint, status },
        }
    }
}
