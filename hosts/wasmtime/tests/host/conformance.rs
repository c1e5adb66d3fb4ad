//! Every scenario, through the host's own API and from inside a plugin.

use std::sync::{Arc, Mutex};

use unstale_conformance::{Action, Scenario, assert_conforms, play};
use unstale_wasmtime::{HostOptions, PluginLimits};

use crate::puppet::{Actor, Cue};
use crate::support::{Direct, Stage};

#[test]
fn every_scenario_passes_through_the_host() {
    assert_conforms(|scenario| {
        let mut direct = Direct::new(HostOptions::default());
        play(scenario, &mut direct)?;
        // A trap empties the caches, which would pass for a correct miss.
        assert_eq!(direct.stage.host.traps(), 0);
        Ok(())
    });
}

#[test]
fn every_scenario_passes_inside_a_plugin() {
    assert_conforms(play_in_one_call);
}

fn play_in_one_call(scenario: &Scenario) -> Result<(), String> {
    let stage = Stage::new(HostOptions::default());
    let (host, stage) = (stage.host.clone(), Arc::new(Mutex::new(stage)));
    let (mut cues, mut ordered) = (Vec::new(), Vec::new());
    for line in &scenario.lines {
        let (stage, host, action) = (Arc::clone(&stage), host.clone(), line.step.action.clone());
        cues.push(Cue::Meanwhile(Box::new(move || match &action {
            Action::Open { name, settings } => {
                stage.lock().unwrap().attach(name, settings, |options| host.feed(options));
            }
            _ => _ = stage.lock().unwrap().act(&action),
        })));
        if !matches!(line.step.action, Action::Advance(_) | Action::Feed { .. }) {
            cues.push(line.text.as_str().into());
            ordered.push(line);
        }
    }
    let limits = PluginLimits { max_bytes: 32 << 20, ..PluginLimits::default() };
    let (results, ending) = Actor::with_limits(&host, "plugin", limits).perform(None, cues);
    ending.map_err(|error| error.to_string())?;
    assert_eq!((results.len(), host.traps()), (ordered.len(), 0));
    ordered.iter().zip(results).try_for_each(|(line, result)| line.judge(&result))
}
