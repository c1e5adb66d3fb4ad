//! The host's tests. They are one program, so that each component is compiled once.

mod conformance;
mod errors;
mod manual;
mod memory;
mod plugin_faults;
mod plugin_isolation;
mod plugin_transactions;
mod puppet;
mod support;
mod surface;
mod traps;

use unstale_wasmtime as api;
