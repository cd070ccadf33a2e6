//! Markdown tables. Work that stalled has an infinite latency and a rate of zero.

/// How many times better than a peer asymbft did, and how many times it should.
pub(crate) struct Ratio {
    pub(crate) work: String,
    pub(crate) measured: f64,
    pub(crate) target: f64,
}

pub(crate) fn header(columns: &[&str]) {
    println!("| {} |\n|---{}|", columns.join(" | "), "|--:".repeat(columns.len() - 1));
}

fn has_stalled(figure: f64) -> bool {
    !figure.is_normal()
}

/// A figure to three digits or more, with its unit.
pub(crate) fn show(figure: f64, unit: &str) -> String {
    if has_stalled(figure) {
        return "stalled".to_owned();
    }
    if figure < 99.95 {
        return format!("{figure:.*}{unit}", if figure < 9.995 { 2 } else { 1 });
    }
    let mut digits = format!("{figure:.0}");
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits + unit
}

/// The figure in bold if it misses its target.
pub(crate) fn judged(figure: String, is_met: bool) -> String {
    if is_met { figure } else { format!("**{figure}**") }
}

/// A table of asymbft beside a peer, which keeps its ratios for the chart.
pub(crate) struct Beside<'a> {
    peer: &'static str,
    ratios: &'a mut Vec<Ratio>,
}

impl<'a> Beside<'a> {
    pub(crate) fn new(peer: &'static str, ratios: &'a mut Vec<Ratio>) -> Self {
        header(&["Work", "asymbft", peer, "Ratio", "Target"]);
        Self { peer, ratios }
    }

    pub(crate) fn latency(&mut self, work: &str, [ours, theirs]: [f64; 2], target: f64) {
        self.row(work, [ours, theirs].map(|figure| show(figure, " ms")), theirs / ours, target);
    }

    pub(crate) fn rate(&mut self, work: &str, [ours, theirs]: [f64; 2], target: f64) {
        self.row(work, [ours, theirs].map(|figure| show(figure, "/s")), ours / theirs, target);
    }

    fn row(&mut self, work: &str, [ours, theirs]: [String; 2], measured: f64, target: f64) {
        if has_stalled(measured) {
            return println!("| {work} | {ours} | {theirs} | none | {target}× |");
        }
        let ratio = judged(show(measured, "×"), measured >= target);
        println!("| {work} | {ours} | {theirs} | {ratio} | {target}× |");
        self.ratios.push(Ratio { work: format!("{}: {work}", self.peer), measured, target });
    }
}

pub(crate) fn median(figures: Vec<f64>) -> f64 {
    percentile(figures, 50)
}

pub(crate) fn percentile(mut figures: Vec<f64>, rank: usize) -> f64 {
    figures.sort_unstable_by(f64::total_cmp);
    figures.get(figures.len() * rank / 100).copied().unwrap_or(f64::INFINITY)
}
