//! A change of era, as the file that operators pass around.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::cluster_file::ClusterFile;
use crate::error::Refusal;
use crate::json;
use crate::proof::Signature;
use crate::statement::{Fact, Statement, spell_id};

/// The next era's cluster file, and the approvals so far.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(expecting = "an object with a cluster_file and approvals")]
#[non_exhaustive]
pub struct Change {
    /// The whole file. An approval covers every byte of it.
    #[serde(alias = "clusterFile")]
    pub cluster_file: String,
    /// Signatures over [`Change::statement`].
    #[serde(default)]
    pub approvals: Vec<Signature>,
    /// The file that its author started from, for showing what it alters. Nothing signs this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub current_file: Option<String>,
}

impl Change {
    /// A change of these parts.
    pub fn new(cluster_file: String, approvals: Vec<Signature>) -> Self {
        Self { cluster_file, approvals, current_file: None }
    }

    /// The same with a copy of the current era's file.
    #[must_use]
    pub fn starting_from(self, current_file: String) -> Self {
        Self { current_file: Some(current_file), ..self }
    }

    /// Reads a change's JSON, also after it was reformatted, saved as UTF-16 or wrapped by a mailer.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let is_intact = |change: &Self| ClusterFile::parse(&change.cluster_file).is_ok();
        json::read_mailed(bytes, json::parse, is_intact).map_err(|refusal| match refusal {
            Refusal::NotAProof(why) => {
                format!("this is not a change: {why}; give what `asymbft change new` wrote")
            }
            Refusal::TooLarge => "the size is over the limit of 16 MiB".to_owned(),
            _ => "the change is cut short; get the whole file".to_owned(),
        })
    }

    /// The JSON that [`Change::parse`] reads.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).unwrap_or_default() + "\n"
    }

    /// Adds those of `approvals` whose members have none here.
    pub fn merge(&mut self, approvals: impl IntoIterator<Item = Signature>) {
        for approval in approvals {
            if self.approvals.iter().all(|known| known.node != approval.node) {
                self.approvals.push(approval);
            }
        }
    }

    /// What its approvals sign, if it is to end the era with this id and digest.
    pub fn statement(&self, id: &str, era: [u8; 32]) -> Statement {
        let sha256 = Sha256::digest(&self.cluster_file).into();
        Statement { cluster: spell_id(id), era, fact: Fact::Approval { sha256 } }
    }
}
