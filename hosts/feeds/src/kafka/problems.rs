//! Logs unreadable events. A topic in the wrong format has no others, so each topic is rationed.

use std::collections::BTreeMap;
use std::time::Duration;

use unstale_core::Time;

const REPEAT: Duration = Duration::from_secs(10);

/// For each topic, when an unreadable event was last logged and how many have come since.
#[derive(Default)]
pub(super) struct Problems(BTreeMap<String, (Time, u64)>);

impl Problems {
    pub(super) fn report(&mut self, topic: &str, problem: &str, now: Time) {
        match self.0.get_mut(topic) {
            Some((logged, unlogged)) if now.since(*logged) < REPEAT => *unlogged += 1,
            _ => match self.0.insert(topic.into(), (now, 0)) {
                Some((_, unlogged @ 1..)) => {
                    tracing::warn!(target: "unstale", "{problem} ({unlogged} more since the last warning)");
                }
                _ => tracing::warn!(target: "unstale", "{problem}"),
            },
        }
    }
}
