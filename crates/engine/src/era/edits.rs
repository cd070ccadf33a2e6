//! What an operator has edited in a cluster file whose era is over.

use asymbft_proof::{ClusterFile, Place};

/// One entry of the operator's file that is neither what its era had, nor what the current has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Edit {
    /// This member has this address there. No change has moved it since, so the node dials that.
    #[error(
        "cluster.toml is of an earlier era, so only this data directory knows that its address for {0} is an edit; put {0} = {1:?} under [addresses] in node.toml, or make a change"
    )]
    Address(String, String),
    /// A change has since given this member another address.
    #[error(
        "cluster.toml is of an earlier era, and its edited address for {0} has no effect; put that under [addresses] in node.toml, or replace the file by `asymbft change export`"
    )]
    OvertakenAddress(String),
    /// This member has another authority there.
    #[error(
        "cluster.toml is of an earlier era, and its edited authority for {0} has no effect; make a change, and replace the file by `asymbft change export`"
    )]
    Authority(String),
}

/// The edits in `given`, whose era had the file `base`.
pub(crate) fn edits(given: &ClusterFile, base: &ClusterFile, current: &ClusterFile) -> Vec<Edit> {
    fn place<'a>(file: &'a ClusterFile, name: &str) -> Option<&'a Place> {
        if name == "dealer" { Some(&file.dealer) } else { file.member(name) }
    }
    let mut edits = Vec::new();
    for name in given.names().into_iter().chain(["dealer"]) {
        let [Some(own), Some(was), Some(is)] = [given, base, current].map(|f| place(f, name))
        else {
            continue;
        };
        if own.address != was.address && own.address != is.address {
            edits.push(match was.address == is.address {
                true => Edit::Address(name.to_owned(), own.address.clone()),
                false => Edit::OvertakenAddress(name.to_owned()),
            });
        }
        if !own.has_authority_of(was) && !own.has_authority_of(is) {
            edits.push(Edit::Authority(name.to_owned()));
        }
    }
    edits
}
