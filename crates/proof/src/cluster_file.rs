//! The part of a cluster file that a proof depends on.

use asymbft_trust::{Trust, toml_mistake};
use sha2::{Digest, Sha256};
use toml::{Table, Value};

const KEYS: [&str; 6] = ["version", "id", "protocol", "coin", "dealer", "members"];

/// The digest of a cluster whose id and coin schedule are given trimmed and in lower case.
pub fn cluster_digest(id: &str, protocol: u32, coin: &str, trust: &Trust) -> [u8; 32] {
    let (length, form) = (id.len(), trust.normal_form());
    Sha256::digest(format!("asymbft/{protocol}/cluster\n{length}:{id}\n{coin}\n{form}")).into()
}

pub(crate) struct ClusterFile {
    pub(crate) id: String,
    pub(crate) digest: [u8; 32],
    pub(crate) trust: Trust,
    /// In the order of the nodes.
    pub(crate) authorities: Vec<String>,
}

impl ClusterFile {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim_start_matches('\u{feff}');
        let file: Table = text.parse().map_err(|error| toml_mistake(text, &error).to_string())?;
        let version = get(&file, "version", Value::as_integer)?;
        if version != 1 {
            return Err(format!(
                "this is cluster file version {version}, and this asymbft reads version 1; upgrade asymbft"
            ));
        }
        let trust = Trust::parse_beside(text, &KEYS).map_err(|error| error.to_string())?;
        let word =
            |key| get(&file, key, Value::as_str).map(|word| word.trim().to_ascii_lowercase());
        let protocol = match find(&file, "protocol")? {
            Some(number) => number.to_string().trim().trim_matches(['"', '\'']).parse().ok(),
            None => Some(1),
        };
        let protocol = protocol.ok_or("protocol: it must be a number")?;
        let (id, members) = (word("id")?, get(&file, "members", Value::as_table)?);
        let authorities = trust.names(trust.nodes()).into_iter().map(|name| {
            let member = get(members, name, Value::as_table);
            let authority = member.and_then(|member| get(member, "authority", Value::as_str));
            authority.map(String::from).map_err(|why| format!("members.{name}: {why}"))
        });
        let authorities = authorities.collect::<Result<_, _>>()?;
        let digest = cluster_digest(&id, protocol, &word("coin")?, &trust);
        Ok(Self { id, digest, trust, authorities })
    }
}

/// The value of `key`, whatever its case.
fn find<'a>(table: &'a Table, key: &str) -> Result<Option<&'a Value>, String> {
    let mut found = table.iter().filter(|(written, _)| written.trim().eq_ignore_ascii_case(key));
    match (found.next(), found.next()) {
        (first, None) => Ok(first.map(|(_, value)| value)),
        _ => Err(format!("the key {key:?} stands twice (case is ignored); keep one")),
    }
}

fn get<'a, T>(table: &'a Table, key: &str, read: fn(&'a Value) -> Option<T>) -> Result<T, String> {
    find(table, key)?.and_then(read).ok_or_else(|| {
        format!("the key {key:?} is missing or of another type; give the cluster's cluster.toml")
    })
}
