//! The Postgres feed against real servers. Each test starts its own.

mod changes;
mod connecting;
mod faults;
mod lease;
mod manual;
mod memory;
mod own_writes;
mod proxy;
mod schema;
mod server;
mod setup;
mod support;
mod visibility;
