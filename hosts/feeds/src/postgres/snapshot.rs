//! Which transactions a new query would see.

use std::str::FromStr;

use super::client::Statement;

pub(super) const SNAPSHOT: Statement =
    Statement { name: "snapshot", sql: "select pg_current_snapshot()" };

/// A `pg_snapshot`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Snapshot {
    /// Every transaction before this one has ended.
    pub oldest_running: u64,
    /// This transaction and all after it had yet to end.
    first_unseen: u64,
    /// The others that were running, sorted.
    running: Vec<u64>,
}

impl Snapshot {
    /// Whether a transaction that the log shows as committed is visible.
    pub fn sees(&self, xid: u32) -> bool {
        // The log gives the low 32 bits, and Postgres keeps live ids within 2^31 of each other.
        let distance = xid.wrapping_sub(self.first_unseen as u32) as i32;
        let full = self.first_unseen.wrapping_add_signed(distance.into());
        distance < 0 && self.running.binary_search(&full).is_err()
    }
}

impl FromStr for Snapshot {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut numbers = text.split([':', ',']);
        let mut bound = || numbers.next().unwrap_or_default().parse();
        let (oldest_running, first_unseen) = (bound()?, bound()?);
        let running = numbers.filter(|number| !number.is_empty()).map(str::parse);
        Ok(Self { oldest_running, first_unseen, running: running.collect::<Result<_, _>>()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(snapshot: &str, xids: &[u32]) -> Vec<u32> {
        let snapshot: Snapshot = snapshot.parse().unwrap();
        xids.iter().copied().filter(|&xid| snapshot.sees(xid)).collect()
    }

    #[test]
    fn running_and_later_transactions_are_unseen() {
        assert_eq!(seen("10:14:10,12", &[9, 10, 11, 12, 13, 14, 15]), [9, 11, 13]);
        assert_eq!(seen("10:10:", &[9, 10]), [9]);
    }

    #[test]
    fn ids_compare_across_wraparound() {
        let snapshot = format!("{0}:{1}:{0},{2}", u32::MAX, (1u64 << 32) + 5, (1u64 << 32) + 3);
        assert_eq!(seen(&snapshot, &[u32::MAX - 1, u32::MAX, 3, 4, 5]), [u32::MAX - 1, 4]);
    }
}
