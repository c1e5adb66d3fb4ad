//! The core's structures and bounds, through its public calls. Interleavings are the simulator's.

mod audit;
mod bounds;
mod changes;
mod eviction;
mod history;
mod loads;
mod own_puts;
mod savepoints;
mod support;
mod tags;
