//! `asymbft change new`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use asymbft_common::cluster::{Cluster, DEALER, Member, parse_protocol, parse_schedule};
use asymbft_common::files::{parse_toml, write_public};
use asymbft_consensus::{Schedule, Version};
use asymbft_proof::{CLUSTER_KEYS, Change};
use serde_json::json;

use super::super::init::TrustFile;
use super::file::{read_cluster, replace};
use super::review::Review;
use crate::exit::Answer;
use crate::folder::Card;
use crate::input::is_standard;
use crate::output::{Output, shell_word};

/// Write a change. With only --from and --out it alters nothing, and renews the era
#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The current era's cluster file, as `change export` prints it
    #[arg(long, value_name = "FILE")]
    from: PathBuf,
    /// The next era's trust file. Nodes that it leaves out are removed
    #[arg(long, value_name = "FILE")]
    trust: Option<PathBuf>,
    /// The member.toml of a node that joins, or of a node or dealer with a new address or authority
    #[arg(long, value_name = "FILE")]
    member: Vec<PathBuf>,
    /// The next era's protocol
    #[arg(long, value_name = "N", value_parser = parse_protocol)]
    protocol: Option<Version>,
    /// The next era's coin schedule: fast or always
    #[arg(long, value_parser = parse_schedule)]
    coin: Option<Schedule>,
    /// The change to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

/// What is to differ in the next era.
#[derive(Default)]
pub(in crate::commands) struct Draft {
    pub(in crate::commands) trust: Option<TrustFile>,
    pub(in crate::commands) members: BTreeMap<String, Member>,
    pub(in crate::commands) protocol: Option<Version>,
    pub(in crate::commands) coin: Option<Schedule>,
}

impl Draft {
    /// The change from `current`, with no approvals.
    pub(in crate::commands) fn change(mut self, current: &Cluster) -> Result<Change> {
        let file = current.file();
        let is_renewal = self.trust.is_none()
            && self.members.is_empty()
            && (self.protocol, self.coin) == (None, None);
        if is_renewal {
            return Ok(Change::new(file.renewed(None), Vec::new()).starting_from(file.text.clone()));
        }
        let trust = self.trust.map_or_else(|| own_trust(current), Ok)?;
        let names = trust.trust.names(trust.trust.nodes());
        let dealer = self.members.remove(DEALER).unwrap_or_else(|| current.dealer.clone());
        if let Some(name) = self.members.keys().find(|name| !names.contains(&name.as_str())) {
            bail!("the trust has no node {name}; give a --trust file that lists it under nodes");
        }
        for name in &names {
            ensure!(
                !file.former.iter().any(|former| former == name),
                "{name} is the name of a former member, which stays in the log; choose another"
            );
            if !self.members.contains_key(*name) {
                let known = file.member(name).with_context(|| {
                    format!("{name} is new to the cluster; pass its member.toml with --member")
                })?;
                self.members.insert((*name).to_owned(), known.clone().into());
            }
        }
        let (protocol, coin) =
            (self.protocol.unwrap_or(current.protocol), self.coin.unwrap_or(current.schedule));
        let rest = Cluster::compose_with_id(
            &file.id,
            protocol,
            &trust.text,
            coin,
            &dealer,
            &self.members,
        )?;
        let text = file.next_header(&names, None) + &rest;
        Cluster::parse(&text)?.check_addresses()?;
        Ok(Change::new(text, Vec::new()).starting_from(file.text.clone()))
    }
}

/// The trust that a cluster file holds, as a file of its own.
fn own_trust(cluster: &Cluster) -> Result<TrustFile> {
    let mut table = parse_toml(&cluster.file().text)?;
    table.retain(|key, _| !CLUSTER_KEYS.contains(&key));
    TrustFile::parse(toml::to_string(&table)?)
}

pub(super) fn run(args: Args, output: Output) -> Result<Answer> {
    let (current, trust) = (read_cluster(&args.from)?, args.trust.as_deref().map(TrustFile::read));
    let mut draft = Draft {
        trust: trust.transpose()?,
        protocol: args.protocol,
        coin: args.coin,
        ..Draft::default()
    };
    for path in &args.member {
        let card = Card::read(path)?;
        let is_new = draft.members.insert(card.name.clone(), card.member()).is_none();
        ensure!(is_new, "{}: {} is given twice; pass each member once", path.display(), card.name);
    }
    let change = draft.change(&current)?;
    if is_standard(&args.out) {
        return replace(&args.out, &change.to_json()).map(|()| Answer::Yes);
    }
    let next = Cluster::parse(&change.cluster_file)?;
    let (review, out) = (Review::new(&current, &next, &change)?, shell_word(&args.out));
    write_public(&args.out, &change.to_json())?;
    output.result(
        &json!({ "written": args.out.to_string_lossy(), "change": review }),
        format_args!(
            "{review}\n\nWrote {out}. Each organisation approves it at its own running node:\n\n  \
             asymbft change approve {out} --cluster DIR"
        ),
    )?;
    Ok(Answer::Yes)
}
