//! Run the protocol against adversaries, from a seed.

mod args;
mod results;
mod seeds;
mod whole_node;

use anyhow::{Context, Result};
use asymbft_sim::{Simulator, Summary};

pub(crate) use self::args::Args;
use self::results::{Failure, Results};
use self::seeds::{LISTED_FAILURES, seeds};
use crate::exit::Answer;
use crate::output::Output;

pub(crate) fn run(args: Args, output: Output) -> Result<Answer> {
    if args.whole_node {
        return whole_node::run(&args, output);
    }
    let mut simulator = Simulator::new(args.setup()?)?;
    let results = run_all(&args, &mut simulator)?;
    if let Some(path) = &args.svg {
        let seed = results.failures.first().map_or(args.seed, |failure| failure.seed);
        std::fs::write(path, simulator.draw(seed))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if args.runs == 1 {
        output.text(format_args!("{}\n", simulator.describe(args.seed)))?;
    }
    output.result(&results, results.text()?)?;
    Ok(if results.failures.is_empty() { Answer::Yes } else { Answer::No })
}

fn run_all(args: &Args, simulator: &mut Simulator) -> Result<Results> {
    let (mut summary, mut failures) = (Summary::default(), Vec::new());
    for seed in seeds(args)? {
        let report = simulator.run(seed);
        summary.add(&report);
        if !report.violations.is_empty() && failures.len() < LISTED_FAILURES {
            failures.push(Failure {
                seed,
                seed_text: seed.to_string(),
                broken: report.violations,
                replay: args.replay(seed),
            });
        }
    }
    Ok(Results::new(summary, failures))
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        args: Args,
    }

    fn parse(line: &str) -> Args {
        Line::parse_from(line.split(' ')).args
    }

    fn results(args: &Args) -> Results {
        run_all(args, &mut Simulator::new(args.setup().unwrap()).unwrap()).unwrap()
    }

    #[test]
    fn the_replay_command_of_a_failure_fails_in_the_same_way() {
        let all = results(&parse("simulate --protocol podc14 --seed 5 --runs 2"));
        assert_eq!((all.summary.undecided, all.failures[1].seed), (2, 6));
        let one = results(&parse(all.failures[1].replay.strip_prefix("asymbft ").unwrap()));
        assert_eq!(one.failures[0].replay, all.failures[1].replay);
        assert_eq!(one.failures[0].broken, all.failures[1].broken);
    }

    #[test]
    fn a_protocols_number_changes_nothing_else_and_is_replayed() {
        let args = parse("simulate --protocol 2");
        let setup = args.setup().unwrap();
        assert_eq!((setup.version.number(), setup.random_trust, setup.votes), (2, true, None));
        assert_eq!(args.replay(3), "asymbft simulate --protocol 2 --seed 3 --runs 1");
    }

    #[test]
    fn a_file_name_stays_text_in_the_replay_command() {
        assert_eq!(
            parse("simulate --trust it's$(x).toml --faulty=").replay(3),
            r"asymbft simulate --trust='it'\''s$(x).toml' --faulty='' --seed 3 --runs 1"
        );
    }

    #[test]
    fn whole_nodes_take_the_trust_and_protocol_that_are_given() {
        let args = parse("simulate --whole-node --nodes 5 --protocol 2");
        let setup = args.whole_node_setup().unwrap();
        assert_eq!((setup.trust.unwrap().nodes().len(), setup.version.unwrap().number()), (5, 2));
        assert!(args.replay(3).starts_with("asymbft simulate --whole-node --nodes 5 --protocol 2"));
        let drawn = parse("simulate --whole-node").whole_node_setup().unwrap();
        assert!(drawn.trust.is_none() && drawn.version.is_none());
    }

    #[test]
    fn faulty_nodes_need_a_trust_that_has_them() {
        let error = |line| parse(line).setup().unwrap_err().to_string();
        assert!(error("simulate --faulty p4").contains("add --trust FILE"));
        assert!(error("simulate --nodes 4 --faulty node-7").contains("node-7"));
    }
}
