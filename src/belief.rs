//! The flags that say whose signatures are enough.

use asymbft_proof::Belief;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Whom to believe, if not any closed set")]
pub(crate) struct Believing {
    /// A quorum of this node
    #[arg(long = "as", value_name = "NODE")]
    as_node: Option<String>,
    /// A set that satisfies this expression, such as "2 of (alpha, beta, gamma)"
    #[arg(long, value_name = "EXPR", conflicts_with = "as_node")]
    quorum: Option<String>,
}

impl Believing {
    pub(crate) fn belief(&self) -> Belief {
        let quorum = self.quorum.clone().map(Belief::Quorum);
        self.as_node.clone().map(Belief::As).or(quorum).unwrap_or_default()
    }
}
