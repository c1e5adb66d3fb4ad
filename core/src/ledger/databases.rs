//! Matches a transaction that is known only by its database's name to an own put (rule 6).
//!
//! | Source id | From |
//! |---|---|
//! | `postgres:<server start>:<database oid>:<xid>@<database name>` | `prepare`; the name is optional |
//! | `postgres:<server start>:<database oid>:<xid>` | The Postgres feed |
//! | `postgres@<database name>:<xid>` | A Debezium event |
//!
//! The first form teaches a cache which database a name stands for, and the third is then read as
//! the second. A name that the cache has seen on two databases stands for neither.

use alloc::string::String;
use alloc::vec::Vec;

use crate::Time;
use crate::limits::OWN_MARK_LIFESPAN;

/// With more names than this, the later ones match nothing.
const MAX_NAMES: usize = 4096;

/// A source id without its database's name, and that name.
pub(crate) fn split_name(source_id: &str) -> (&str, Option<&str>) {
    match source_id.split_once('@') {
        Some((id, name)) if id.starts_with("postgres:") => (id, Some(name)),
        _ => (source_id, None),
    }
}

/// The database's name and the xid, if that is all that `source_id` tells.
pub(crate) fn by_name_only(source_id: &str) -> Option<(&str, &str)> {
    source_id.strip_prefix("postgres@")?.rsplit_once(':')
}

/// Sorted by name.
#[derive(Default)]
pub(crate) struct Databases(Vec<Database>);

struct Database {
    name: String,
    /// A source id up to its xid.
    instance: String,
    /// When the marks of the name's previous holder have expired. `None` from a change of holder
    /// until the next event, since `prepare` has no clock.
    undisputed_from: Option<Time>,
}

impl Databases {
    /// Notes that this process is about to commit the transaction `id` to a database called `name`.
    pub(crate) fn learn(&mut self, id: &str, name: &str) {
        let Some((instance, _)) = id.rsplit_once(':') else { return };
        let new = |undisputed_from| Database {
            name: name.into(),
            instance: instance.into(),
            undisputed_from,
        };
        match self.find(name) {
            Ok(at) if self.0[at].instance != instance => self.0[at] = new(None),
            Err(at) if self.0.len() < MAX_NAMES => self.0.insert(at, new(Some(Time(0)))),
            _ => {}
        }
    }

    /// The full id of a transaction, if its database's name leaves no doubt.
    pub(crate) fn resolve(&mut self, name: &str, xid: &str, now: Time) -> Option<String> {
        let at = self.find(name).ok()?;
        let database = &mut self.0[at];
        let from = *database.undisputed_from.get_or_insert(now.after(OWN_MARK_LIFESPAN));
        (from <= now).then(|| [&database.instance, ":", xid].concat())
    }

    fn find(&self, name: &str) -> Result<usize, usize> {
        self.0.binary_search_by(|database| database.name.as_str().cmp(name))
    }
}
