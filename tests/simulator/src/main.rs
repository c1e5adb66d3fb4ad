//! Runs one seed or a range of seeds, and prints what they did.

use std::ops::RangeInclusive;
use std::process::ExitCode;

use unstale_simulator::{Counts, run, trace};

const USAGE: &str = "usage: unstale-simulator SEED | FIRST..END | --trace SEED";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [flag, seed]
            if flag == "--trace"
                && let Ok(seed) = seed.parse() =>
        {
            println!("{}", trace(seed).join("\n"));
            ExitCode::SUCCESS
        }
        [seeds] if let Some(seeds) = parse_seeds(seeds) => simulate(seeds),
        _ => {
            eprintln!("{USAGE}");
            ExitCode::from(2)
        }
    }
}

fn parse_seeds(text: &str) -> Option<RangeInclusive<u64>> {
    let seeds = match text.split_once("..") {
        Some((first, end)) => first.parse().ok()?..=end.parse::<u64>().ok()?.checked_sub(1)?,
        None => text.parse().ok()?..=text.parse().ok()?,
    };
    (!seeds.is_empty()).then_some(seeds)
}

fn simulate(seeds: RangeInclusive<u64>) -> ExitCode {
    let mut total = Counts::default();
    for seed in seeds.clone() {
        match run(seed) {
            Ok(counts) => total += counts,
            Err(failure) => {
                eprintln!("{failure}");
                return ExitCode::FAILURE;
            }
        }
    }
    println!("no fault in seeds {seeds:?}\n{total}");
    ExitCode::SUCCESS
}
