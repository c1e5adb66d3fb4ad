//! Hands the feeds' log messages to a host that does not use `tracing`.

use std::fmt::{Debug, Write};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

/// Makes `write` this process's `tracing` subscriber, unless it has one. For the bindings and the
/// command line. `write` runs on a feed's thread, so it must not block.
pub fn forward_logs(write: fn(Level, &str)) {
    // An application's own subscriber takes precedence.
    let _ = tracing::subscriber::set_global_default(Forwarder(write));
}

struct Forwarder(fn(Level, &str));

impl Subscriber for Forwarder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && metadata.target().starts_with("unstale")
    }

    fn event(&self, event: &Event<'_>) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| {
            let _ = write!(message, "{value:?}");
        });
        (self.0)(*event.metadata().level(), &message);
    }

    // Spans are never enabled.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
