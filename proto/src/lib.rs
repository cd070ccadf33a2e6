//! gRPC bindings of the asymbft services.
//!
//! Messages gain fields over time, so end a struct literal with `..Default::default()`:
//!
//! ```
//! use asymbft_proto::v1::ProposeRequest;
//!
//! let request = ProposeRequest { sequence: 1, value: Some(true), ..Default::default() };
//! assert_eq!(request.topic, "");
//! ```

use std::fmt;

/// The package `asymbft.v1`.
#[allow(missing_docs, clippy::all)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/asymbft.v1.rs"));
}

/// The descriptors of the services for clients, as reflection serves them.
pub const CLIENT_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/client.binpb"));

/// The version of the protocol among nodes and dealer.
pub const PEER_PROTOCOL_VERSION: u32 = 1;

/// The key of the metadata that names a cluster's history, in answers and optionally in calls.
pub const HISTORY: &str = "asymbft-history";

/// The key of the metadata that marks a refusal because the caller has read another history.
pub const OTHER_HISTORY: &str = "asymbft-other-history";

impl fmt::Debug for v1::GetKeyResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GetKeyResponse").finish_non_exhaustive()
    }
}

impl fmt::Debug for v1::Deal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Deal").field("rounds", &self.rounds).finish_non_exhaustive()
    }
}
