use std::path::Path;
use std::{fmt, fs};

use wasmtime::component::{Component, InstancePre};
use wasmtime::error::Context;
use wasmtime::{Config, Engine};

use crate::guest::{Environment, Guest};
use crate::{Error, ErrorKind, HostOptions, sandbox};

/// `unstale.wasm`, compiled and checked. Any number of hosts can start from it.
#[derive(Clone)]
pub struct CacheComponent(pub(crate) InstancePre<Environment>);

impl CacheComponent {
    /// Compiles a file with wasmtime's default settings.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let bytes = fs::read(path).context("it cannot be read");
        let component = bytes.and_then(|bytes| Self::compile(&bytes, Config::new()));
        component.map_err(|cause| unusable(path.display(), &cause))
    }

    /// Compiles bytes with your settings, to which it adds epoch interruption.
    pub fn new(bytes: &[u8], config: Config) -> Result<Self, Error> {
        Self::compile(bytes, config).map_err(|cause| unusable("the given bytes", &cause))
    }

    /// The engine that plugins must be compiled with.
    pub fn engine(&self) -> &Engine {
        self.0.engine()
    }

    fn compile(bytes: &[u8], config: Config) -> wasmtime::Result<Self> {
        wasmtime::ensure!(bytes.starts_with(b"\0asm"), "it is not WebAssembly");
        let engine = sandbox::ticking_engine(config)?;
        let component = Component::from_binary(&engine, bytes)
            .context("it is cut short, damaged or not a component")?;
        let linked = Environment::linker(&engine)?.instantiate_pre(&component);
        let linked = linked.context("it imports what the cache does not")?;
        Guest::start(&linked, &HostOptions::default())?;
        Ok(Self(linked))
    }
}

fn unusable(source: impl fmt::Display, cause: &wasmtime::Error) -> Error {
    Error::new(
        ErrorKind::Other,
        format!("cannot load the unstale component from {source}: {cause:#}"),
    )
}

impl fmt::Debug for CacheComponent {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("CacheComponent").finish_non_exhaustive()
    }
}
