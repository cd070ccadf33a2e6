//! `asymbft identity`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use asymbft_common::cluster::split_address;
use asymbft_common::files::read_text;
use asymbft_common::pki::Credentials;
use serde_json::json;

use crate::exit::Answer;
use crate::folder::{
    CERTIFICATE_DAYS, Card, NewMember, member_name, require_absent, settings_path,
    write_credentials,
};
use crate::output::{Output, shell_word};

/// Make and renew one organisation's own keys
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  asymbft identity new alpha --address alpha.example:7401 --out cluster
  asymbft identity renew cluster/alpha
  asymbft identity client cluster/alpha --name app --out app")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
    /// How long the certificate lasts
    #[arg(long, global = true, default_value_t = CERTIFICATE_DAYS, value_parser = clap::value_parser!(u16).range(1..))]
    days: u16,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Write DIR/NAME with an authority, a key, settings, and a public member.toml to hand over
    New {
        /// A node's name, or "dealer"
        #[arg(value_parser = member_name)]
        name: String,
        /// Where the other members reach it
        #[arg(long, value_name = "HOST:PORT")]
        address: String,
        /// The folder that will also hold cluster.toml
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Succeed, and change nothing, if the member exists already
        #[arg(long)]
        keep: bool,
    },
    /// Replace a member's key and certificate, which its running service picks up
    Renew {
        /// The member's folder
        folder: PathBuf,
    },
    /// Write STEM.crt and STEM.key for a client, signed by a node's authority
    Client {
        /// The node's folder
        folder: PathBuf,
        /// The two files' path, without its ending
        #[arg(long, value_name = "STEM")]
        out: PathBuf,
        /// The name by which the node's [permissions] know the client
        #[arg(long, default_value = "client", value_parser = client_name)]
        name: String,
    },
}

pub(crate) fn run(Args { command, days }: Args, output: Output) -> Result<Answer> {
    let (written, next) = match command {
        Command::New { name, out, keep: true, .. } if settings_path(&out, &name).exists() => {
            return Ok(Answer::Yes);
        }
        Command::New { name, address, out, .. } => {
            let (host, port) = split_address(&address)?;
            let listen =
                if host.contains(':') { ([0u16; 8], port).into() } else { ([0u8; 4], port).into() };
            require_absent(&out.join(&name))?;
            NewMember::new(&name, address.trim().to_owned(), listen)?.write(&out, days)?;
            (
                out.join(name).join("member.toml"),
                "Hand over that file, and nothing else in its folder.",
            )
        }
        Command::Renew { folder } => {
            renew(&folder, days)?;
            (folder.join("tls.crt"), "A service that runs on these files uses it within seconds.")
        }
        Command::Client { folder, out, name } => {
            ["crt", "key"]
                .iter()
                .try_for_each(|ending| require_absent(&out.with_added_extension(ending)))?;
            let issued = authority(&folder)?.issue(&name, Vec::new(), days);
            write_credentials(&out, &issued.with_context(|| folder.display().to_string())?)?;
            (
                out.with_added_extension("crt"),
                "A node accepts it with client_authority = \"authority.crt\".",
            )
        }
    };
    output.result(
        &json!({ "written": written.to_string_lossy() }),
        format_args!("Wrote {}. {next}", shell_word(&written)),
    )?;
    Ok(Answer::Yes)
}

/// X.509 allows a common name 64 characters.
fn client_name(name: &str) -> Result<String> {
    let name = name.trim();
    ensure!(
        (1..=64).contains(&name.chars().count()) && !name.contains(char::is_control),
        "a client's name has 1 to 64 printable characters"
    );
    Ok(name.to_owned())
}

fn authority(folder: &Path) -> Result<Credentials> {
    Ok(Credentials {
        certificate: read_text(&folder.join("authority.crt"))?,
        key: read_text(&folder.join("authority.key"))?,
    })
}

/// The old pair stays until the new one is whole on disk.
fn renew(folder: &Path, days: u16) -> Result<()> {
    let renewed = Card::read(&folder.join("member.toml"))?.issue(&authority(folder)?, days);
    let renewed = renewed.with_context(|| folder.display().to_string())?;
    let draft = tempfile::tempdir_in(folder)
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    write_credentials(&draft.path().join("tls"), &renewed)?;
    ["tls.key", "tls.crt"]
        .iter()
        .try_for_each(|file| fs::rename(draft.path().join(file), folder.join(file)))?;
    Ok(())
}
