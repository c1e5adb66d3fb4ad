//! The memory limit and the deadline, for the cache's instance and for plugins alike.

use std::thread;
use std::time::Duration;

use wasmtime::{Config, Engine, ResourceLimiter, Result, WasmBacktrace, ensure};

/// A deadline is overrun by at most two of these.
const TICK: Duration = Duration::from_millis(10);

/// An engine whose epoch moves on every tick, for as long as the engine lives.
pub(crate) fn ticking_engine(mut config: Config) -> Result<Engine> {
    let engine = Engine::new(config.epoch_interruption(true))?;
    let weak = engine.weak();
    thread::Builder::new().name("unstale-deadlines".into()).spawn(move || {
        while weak.upgrade().map(|engine| engine.increment_epoch()).is_some() {
            thread::sleep(TICK);
        }
    })?;
    Ok(engine)
}

/// How many ticks are sure to last `deadline`. The first can come at once.
pub(crate) fn ticks(deadline: Duration) -> u64 {
    // The engine adds this to its epoch, so it must be far from overflowing.
    deadline.as_nanos().div_ceil(TICK.as_nanos()).min(1 << 60) as u64 + 1
}

/// An error and its causes on one line, without the frames of a Wasm backtrace.
pub(crate) fn one_line(error: &wasmtime::Error) -> String {
    let frames = error.downcast_ref::<WasmBacktrace>().map(ToString::to_string);
    let causes =
        error.chain().map(ToString::to_string).filter(|text| Some(text) != frames.as_ref());
    causes.collect::<Vec<_>>().join(": ")
}

/// Bounds a store's memories and tables together.
pub(crate) struct MemoryMeter {
    limit: usize,
    used: usize,
}

impl MemoryMeter {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, used: 0 }
    }

    pub(crate) fn used(&self) -> usize {
        self.used
    }

    /// Fails with a trap that names the limit, which says more than a failed allocation's would.
    fn grow(&mut self, bytes: usize) -> Result<bool> {
        let (used, limit) = (self.used.saturating_add(bytes), self.limit);
        ensure!(used <= limit, "it needs {used} bytes of memory and its limit is {limit}");
        self.used = used;
        Ok(true)
    }
}

impl ResourceLimiter for MemoryMeter {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> Result<bool> {
        self.grow(desired - current)
    }

    fn table_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> Result<bool> {
        self.grow((desired - current).saturating_mul(size_of::<usize>()))
    }
}
