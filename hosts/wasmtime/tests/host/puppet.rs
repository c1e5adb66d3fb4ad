//! Drives the test plugin, which asks its host what to do next.

use std::collections::VecDeque;
use std::sync::LazyLock;

use unstale_wasmtime::{
    Host, Plugin, PluginContext, PluginError, PluginLimits, PluginView, Transaction,
};
use wasmtime::Store;
use wasmtime::component::{Component, HasSelf, Linker};

use crate::support::{COMPONENT, built};

wasmtime::component::bindgen!({
    path: ["../../wit", "tests/plugin/puppet.wit"],
    world: "unstale:test/puppet",
});

static LINKED: LazyLock<PuppetPre<Director>> = LazyLock::new(|| {
    let mut linker = Linker::new(COMPONENT.engine());
    unstale_wasmtime::add_to_linker(&mut linker).unwrap();
    Puppet::add_to_linker_imports::<_, HasSelf<_>>(&mut linker, |director| director).unwrap();
    let component = Component::from_file(COMPONENT.engine(), built("puppet_plugin")).unwrap();
    PuppetPre::new(linker.instantiate_pre(&component).unwrap()).unwrap()
});

/// What happens next in a call.
pub enum Cue {
    /// The plugin follows an order.
    Order(String),
    /// The host does something while the plugin is in mid-call.
    Meanwhile(Box<dyn FnOnce() + Send>),
}

pub struct Director {
    context: PluginContext,
    cues: VecDeque<Cue>,
    results: Vec<String>,
}

impl PluginView for Director {
    fn plugin_context(&mut self) -> &mut PluginContext {
        &mut self.context
    }
}

impl PuppetImports for Director {
    fn next_order(&mut self, last_result: Option<String>) -> Option<String> {
        self.results.extend(last_result);
        loop {
            match self.cues.pop_front()? {
                Cue::Order(order) => return Some(order),
                Cue::Meanwhile(action) => action(),
            }
        }
    }
}

pub struct Actor(Plugin<Director, Puppet>);

impl Actor {
    pub fn new(host: &Host, name: &str) -> Self {
        Self::with_limits(host, name, PluginLimits::default())
    }

    /// The default deadline is lifted, so that a busy machine fails no test.
    pub fn with_limits(host: &Host, name: &str, mut limits: PluginLimits) -> Self {
        if limits.deadline == PluginLimits::default().deadline {
            limits.deadline *= 600;
        }
        LazyLock::force(&LINKED);
        let context = host.plugin_context(name, limits);
        let director = Director { context, cues: VecDeque::new(), results: Vec::new() };
        Self(Plugin::new(director, |store| LINKED.instantiate(store)).unwrap())
    }

    /// Makes one call, and gives the result of each order that was followed to its end.
    pub fn perform(
        &mut self,
        transaction: Option<&Transaction>,
        cues: impl IntoIterator<Item = Cue>,
    ) -> (Vec<String>, Result<(), PluginError>) {
        self.0.data_mut().cues = cues.into_iter().collect();
        let obey = |store: &mut Store<Director>, puppet: &Puppet| puppet.call_obey(store);
        let ending = match transaction {
            Some(transaction) => self.0.call_in(transaction, obey),
            None => self.0.call(obey),
        };
        (std::mem::take(&mut self.0.data_mut().results), ending)
    }

    /// Makes one call of orders, written as steps are, and checks their results.
    #[track_caller]
    pub fn attempt(
        &mut self,
        transaction: Option<&Transaction>,
        script: &str,
    ) -> Result<(), PluginError> {
        let lines = script.lines().map(str::trim).filter(|line| !line.is_empty());
        let (orders, expected): (Vec<_>, Vec<_>) =
            lines.map(|line| line.split_once(" -> ").unwrap_or((line, "ok"))).unzip();
        let (results, ending) = self.perform(transaction, orders.iter().map(|&order| order.into()));
        // The order that a call fails in has no result.
        assert_eq!(
            results,
            expected[..expected.len() - usize::from(ending.is_err())],
            "{ending:?}"
        );
        ending
    }

    #[track_caller]
    pub fn play(&mut self, script: &str) {
        self.attempt(None, script).unwrap();
    }

    #[track_caller]
    pub fn play_in(&mut self, transaction: &Transaction, script: &str) {
        self.attempt(Some(transaction), script).unwrap();
    }
}

impl From<&str> for Cue {
    fn from(order: &str) -> Self {
        Self::Order(order.into())
    }
}
