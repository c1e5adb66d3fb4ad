//! `unstale doctor`.

use std::io::{self, Write};

use unstale_feeds::{PostgresFeed, Severity};

use crate::{FAILURE, SUCCESS};

pub(crate) fn run(feed: &PostgresFeed) -> io::Result<u8> {
    let findings = feed.diagnose();
    let mut out = io::stdout().lock();
    for finding in &findings {
        let label = match finding.severity {
            Severity::Fine => "ok",
            Severity::Warning => "warning",
            Severity::Problem => "PROBLEM",
        };
        writeln!(out, "{label:8} {}", finding.message)?;
        if let Some(fix) = &finding.fix {
            writeln!(out, "{:8} fix: {fix}", "")?;
        }
    }
    let problems = findings.iter().filter(|finding| finding.severity == Severity::Problem).count();
    match problems {
        0 => writeln!(out, "\nNo problems found.")?,
        1 => writeln!(out, "\n1 problem to fix.")?,
        _ => writeln!(out, "\n{problems} problems to fix.")?,
    }
    Ok(if problems == 0 { SUCCESS } else { FAILURE })
}
