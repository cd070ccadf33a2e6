//! A member's or the dealer's entry in a cluster file.

use crate::certificates::{read_pem, write_pem};

/// Where a node or the dealer is, and who vouches for it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// `host:port`.
    pub address: String,
    /// Certificates in PEM.
    pub authority: String,
}

impl Place {
    /// The same with its certificates encoded afresh, and nothing around them.
    #[must_use]
    pub fn normalised(&self) -> Self {
        let authority = read_pem(&self.authority).map(|certificates| write_pem(&certificates));
        Self {
            address: self.address.trim().to_owned(),
            authority: authority.unwrap_or_else(|| self.authority.clone()),
        }
    }

    /// Whether both have the same certificates, however those are encoded.
    pub fn has_authority_of(&self, other: &Self) -> bool {
        self.authority == other.authority
            || self.normalised().authority == other.normalised().authority
    }
}
