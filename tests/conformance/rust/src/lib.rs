//! Parses the conformance scenarios and plays them on a [`Surface`].
//!
//! `tests/conformance/README.md` defines the format.

mod parse;
mod step;

use std::path::Path;
use std::{fmt, fs};

pub use parse::{Line, Scenario, parse};
pub use step::{Action, Entry, FeedEvent, KeyPart, Predicate, Settings, Step, Tag};

/// One way of using unstale, with the names that one scenario has made so far.
pub trait Surface {
    /// Runs a step. It panics if the step names something unknown.
    fn run(&mut self, step: &Step) -> Outcome;
}

/// What came of a step. It is shown as scenarios write it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The call returned nothing.
    Done,
    /// What a read returned.
    Value(Option<String>),
    /// The loader ran, and the call returned its value.
    Loaded,
    /// The loader has started and is paused.
    Loading,
    /// Whether a fill was stored.
    Filled(bool),
    /// The statistics that were asked for.
    Counts(Vec<Option<u64>>),
    /// The kind of error that the call was refused with.
    Error(&'static str),
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Done => out.write_str("ok"),
            Self::Value(value) => out.write_str(value.as_deref().unwrap_or("miss")),
            Self::Loaded => out.write_str("loaded"),
            Self::Loading => out.write_str("loading"),
            Self::Filled(stored) => out.write_str(if *stored { "stored" } else { "refused" }),
            Self::Counts(counts) => {
                let show = |count: &Option<u64>| count.map_or("none".into(), |n| n.to_string());
                out.write_str(&counts.iter().map(show).collect::<Vec<_>>().join(" "))
            }
            Self::Error(kind) => write!(out, "error {kind}"),
        }
    }
}

/// Every scenario of every file. It panics on a line that it cannot parse.
pub fn scenarios() -> Vec<Scenario> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let mut paths: Vec<_> =
        fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "scenarios"));
    paths.sort();
    let read = |path: &Path| {
        let name = path.file_name().unwrap().to_string_lossy();
        parse(&name, &fs::read_to_string(path).unwrap()).unwrap_or_else(|error| panic!("{error}"))
    };
    let scenarios: Vec<_> = paths.iter().flat_map(|path| read(path)).collect();
    assert!(!scenarios.is_empty(), "no scenario was found");
    scenarios
}

/// Plays one scenario, up to the first step whose result is not the expected one.
pub fn play(scenario: &Scenario, surface: &mut impl Surface) -> Result<(), String> {
    scenario.lines.iter().try_for_each(|line| line.judge(&surface.run(&line.step).to_string()))
}

/// Plays every scenario, and panics with a list of those that fail.
pub fn assert_conforms(mut play: impl FnMut(&Scenario) -> Result<(), String>) {
    let scenarios = scenarios();
    let failure =
        |scenario: &Scenario| Some(format!("{}: {}", scenario.title, play(scenario).err()?));
    let failures: Vec<_> = scenarios.iter().filter_map(failure).collect();
    let (failed, all) = (failures.len(), scenarios.len());
    assert!(failed == 0, "{failed} of {all} scenarios failed:\n{}", failures.join("\n"));
}
