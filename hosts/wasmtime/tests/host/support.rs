//! The built components, and a host that follows scripts in the scenarios' language.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Once};

use unstale_conformance::{Action, FeedEvent, Outcome, Scenario, Settings, Step, Surface};
use unstale_wasmtime::{
    Cache, CacheComponent, CacheOptions, Feed, FeedOptions, Host, HostOptions, ManualClock,
};

use crate::surface::{self, Names};

pub static COMPONENT: LazyLock<CacheComponent> =
    LazyLock::new(|| CacheComponent::from_file(built("unstale_component")).unwrap());

/// The path of a component, which is first brought up to date.
pub fn built(name: &str) -> PathBuf {
    static BUILD: Once = Once::new();
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    BUILD.call_once(|| {
        for package in ["unstale-component", "puppet-plugin"] {
            let mut build = Command::new(root.join(".ci/cargo-wasm"));
            assert!(build.args(["build", "--quiet", "-p", package]).status().unwrap().success());
        }
    });
    root.join(format!("target/wasm32-unknown-unknown/wasm/{name}.wasm"))
}

pub fn script(steps: &str) -> Scenario {
    unstale_conformance::parse("step", &format!("scenario Script\n{steps}")).unwrap().remove(0)
}

/// A host, with the parts of a scenario that only a host can play.
pub struct Stage {
    pub host: Host,
    pub clock: ManualClock,
    feeds: HashMap<String, Vec<Feed>>,
}

impl Stage {
    pub fn new(options: HostOptions) -> Self {
        let clock = ManualClock::new();
        let options = HostOptions { manual_clock: Some(clock.clone()), ..options };
        Self { host: Host::new(&COMPONENT, options).unwrap(), clock, feeds: HashMap::new() }
    }

    /// Attaches the feeds of a cache that a scenario opens.
    pub fn attach(
        &mut self,
        name: &str,
        settings: &Settings,
        attach: impl Fn(FeedOptions) -> Feed,
    ) {
        let feed = |&max_lag| {
            let max_lag = Some(surface::milliseconds(max_lag));
            attach(FeedOptions { max_lag, skip_own: settings.skip_own })
        };
        self.feeds.insert(name.into(), settings.max_lags.iter().map(feed).collect());
    }

    /// False if the action is neither the clock's nor a feed's.
    pub fn act(&self, action: &Action) -> bool {
        match action {
            Action::Advance(span) => self.clock.advance(*span),
            Action::Feed { cache, position, event } => {
                let feed = &self.feeds[cache][*position];
                match event {
                    FeedEvent::Apply { tags, source } => {
                        feed.apply(&surface::tags(tags), source.as_deref());
                    }
                    FeedEvent::Renew { age } => feed.renew(self.host.now() - *age),
                    FeedEvent::Gap => feed.gap(),
                    FeedEvent::Suspend => feed.suspend(),
                }
            }
            _ => return false,
        }
        true
    }
}

/// Plays steps on the host's own caches.
pub struct Direct {
    pub stage: Stage,
    names: Names,
}

impl Direct {
    pub fn new(options: HostOptions) -> Self {
        Self { stage: Stage::new(options), names: Names::default() }
    }

    #[track_caller]
    pub fn play(&mut self, steps: &str) {
        unstale_conformance::play(&script(steps), self).unwrap();
    }
}

impl Surface for Direct {
    fn run(&mut self, step: &Step) -> Outcome {
        if self.stage.act(&step.action) {
            return Outcome::Done;
        }
        let outcome = self.names.run(step, |name, options| Ok(self.stage.host.open(name, options)));
        if let Action::Open { name, settings } = &step.action {
            self.stage.attach(name, settings, |options| self.names.caches[name].feed(options));
        }
        outcome
    }
}

pub fn host() -> Host {
    Stage::new(HostOptions::default()).host
}

pub fn open(host: &Host) -> Cache {
    host.open("c", CacheOptions::default())
}

/// Makes the component trap by running it out of memory. The host needs [`small`] options.
pub fn trap(host: &Host) {
    let unbounded = CacheOptions { max_bytes: Some(u64::MAX), ..CacheOptions::default() };
    let (ballast, traps) = (host.open("ballast", unbounded), host.traps());
    // Staged, since a cache that is fenced would refuse to store them.
    let transaction = ballast.begin(unstale_wasmtime::TransactionOptions::empty()).unwrap();
    for key in 0..16 {
        transaction.join(&ballast).put(&key.to_string(), &vec![0; 1 << 20], &[], None).unwrap();
    }
    assert_eq!(host.traps(), traps + 1);
}

pub fn small() -> HostOptions {
    HostOptions { memory_limit: 8 << 20, ..HostOptions::default() }
}
