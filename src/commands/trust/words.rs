//! Wording that the trust commands share.

use asymbft_trust::{Formula, NodeSet, Trust};

/// "1 node", "2 nodes".
pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The members' names, or "nobody".
pub(super) fn listed(trust: &Trust, set: NodeSet) -> String {
    if set.is_empty() { "nobody".to_owned() } else { trust.names(set).join(", ") }
}

/// A formula in the language of the trust file, with the file's groups in place of their members.
pub(crate) fn spelled(trust: &Trust, formula: &Formula) -> String {
    let (threshold, operands) = (formula.threshold(), formula.operands());
    let mut groups = trust.groups().chain([("nodes", trust.nodes())]);
    let group = groups.find(|&(_, members)| members == formula.nodes() && members.len() > 1);
    let mut parts: Vec<_> = trust.names(formula.nodes()).into_iter().map(str::to_owned).collect();
    parts.extend(formula.gates().iter().map(|gate| spelled(trust, gate)));
    match group.filter(|_| formula.gates().is_empty()) {
        _ if operands == 0 => "nobody".to_owned(),
        Some((name, _)) if threshold == operands => format!("all of {name}"),
        Some((name, _)) => format!("{threshold} of {name}"),
        None if threshold == operands => parts.join(" and "),
        None => format!("{threshold} of ({})", parts.join(", ")),
    }
}

/// Breaks `text` at `separator` into lines of up to `width` characters, where it can.
pub(super) fn wrapped(text: &str, separator: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for piece in text.split_inclusive(separator) {
        match lines.last_mut() {
            Some(line) if line.len() + piece.len() <= width => *line += piece,
            _ => lines.push(piece.to_owned()),
        }
    }
    lines.iter().map(|line| line.trim_end().to_owned()).collect()
}
