//! Plays the scenarios on the `unstale` crate. A paused loader is a future that is polled by hand.

use std::cell::RefCell;
use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use unstale::raw::core::{Changes, FeedOptions, Time};
use unstale::{Cache, EntryOptions, Error, ManualClock, Savepoint, Ticket, Transaction};
use unstale_conformance::{
    Action, Entry, FeedEvent, KeyPart, Outcome, Predicate, Settings, Step, Surface, Tag,
    assert_conforms, play,
};

#[test]
fn every_scenario_passes() {
    assert_conforms(|scenario| play(scenario, &mut Native::default()));
}

/// A cache, or a transaction's handle on one.
#[derive(Clone)]
struct Handle {
    cache: Cache<String>,
    transaction: Option<Rc<Transaction<String>>>,
}

/// Calls a method that caches and transactions both have, but only transactions can refuse.
macro_rules! either {
    ($handle:expr, $method:ident($($argument:expr),*)) => {
        match &$handle.transaction {
            Some(transaction) => transaction.$method($($argument),*)?,
            None => $handle.cache.$method($($argument),*),
        }
    };
}

#[derive(Debug, PartialEq)]
enum Failure {
    Cache(Error),
    Loader,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Cache(error)
    }
}

/// How the runner and a loader talk.
#[derive(Default)]
struct Mailbox {
    has_started: bool,
    errand: Option<Box<dyn FnOnce()>>,
    result: Option<Result<String, Failure>>,
}

/// A `get_or_load_async` that is under way.
struct Call {
    future: Pin<Box<dyn Future<Output = Result<String, Failure>>>>,
    mailbox: Rc<RefCell<Mailbox>>,
    returned: Option<Result<String, Failure>>,
}

impl Call {
    /// Starts the call. Its loader pauses unless it is given its value.
    fn start(handle: Handle, entry: &Entry, value: Option<&String>) -> Self {
        let result = value.cloned().map(Ok);
        let mailbox = Rc::new(RefCell::new(Mailbox { result, ..Mailbox::default() }));
        let inbox = Rc::clone(&mailbox);
        let loader = move || {
            poll_fn(move |_| {
                let mut inbox = inbox.borrow_mut();
                inbox.has_started = true;
                inbox.errand.take().into_iter().for_each(|errand| errand());
                inbox.result.take().map_or(Poll::Pending, Poll::Ready)
            })
        };
        let (key, options) = (entry.key.clone(), options(entry));
        let future = Box::pin(async move {
            match &handle.transaction {
                Some(transaction) => transaction.get_or_load_async(&key, options, loader).await,
                None => handle.cache.get_or_load_async(&key, options, loader).await,
            }
        });
        let mut call = Self { future, mailbox, returned: None };
        call.poll();
        call
    }

    fn poll(&mut self) {
        if self.returned.is_none()
            && let Poll::Ready(returned) =
                self.future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            self.returned = Some(returned);
        }
    }

    /// What came of a call whose loader would return `value`.
    fn outcome(&self, value: Option<&String>) -> Result<Outcome, Error> {
        let has_started = self.mailbox.borrow().has_started;
        match &self.returned {
            None if has_started => Ok(Outcome::Loading),
            None => panic!("the call is waiting for another load"),
            Some(Ok(returned)) if has_started && Some(returned) == value => Ok(Outcome::Loaded),
            Some(Ok(returned)) => Ok(Outcome::Value(Some(returned.clone()))),
            Some(Err(Failure::Cache(error))) => Err(error.clone()),
            Some(Err(Failure::Loader)) => panic!("the call got another loader's error"),
        }
    }

    fn end(mut self, result: impl Fn() -> Result<String, Failure>) {
        self.mailbox.borrow_mut().result = Some(result());
        self.poll();
        assert_eq!(self.returned, Some(result()), "a call returns what its loader did");
    }
}

#[derive(Default)]
struct Native(Rc<RefCell<Names>>);

impl Surface for Native {
    fn run(&mut self, Step { inside, action }: &Step) -> Outcome {
        let inside = match action {
            Action::DependsOn { load, .. } => Some(load),
            _ => inside.as_ref(),
        };
        let result = match inside {
            Some(load) => self.run_inside(load, action.clone()),
            None => self.0.borrow_mut().run(action),
        };
        result.unwrap_or_else(|error| {
            Outcome::Error(match error {
                Error::ForeignTicket => "ticket",
                Error::Cycle { .. } => "cycle",
                _ if error.is_limit() => "limit",
                _ if error.is_transaction() => "transaction",
                _ => "other",
            })
        })
    }
}

impl Native {
    fn run_inside(&self, load: &str, action: Action) -> Result<Outcome, Error> {
        let (sender, receiver) = std::sync::mpsc::channel();
        let names = Rc::clone(&self.0);
        let mut call = self.0.borrow_mut().take_load(load);
        let errand = move || sender.send(names.borrow_mut().run(&action)).unwrap();
        call.mailbox.borrow_mut().errand = Some(Box::new(errand));
        call.poll();
        self.0.borrow_mut().loads.insert(load.into(), call);
        receiver.try_recv().expect("the loader runs its errand")
    }
}

#[derive(Default)]
struct Names {
    clock: ManualClock,
    handles: HashMap<String, Handle>,
    tickets: HashMap<String, Ticket>,
    savepoints: HashMap<String, Savepoint>,
    loads: HashMap<String, Call>,
    waiters: HashMap<String, (Call, String)>,
}

impl Names {
    fn run(&mut self, action: &Action) -> Result<Outcome, Error> {
        match action {
            Action::Open { name, settings } => self.name(name, self.open(settings), None),
            Action::Close { cache } => self.cache(cache).close(),
            Action::Advance(span) => self.clock.advance(*span),
            Action::Get { on, key } => {
                return Ok(Outcome::Value(either!(self.handles[on], get(key))));
            }
            Action::Put { on, entry, value } => match &self.handles[on].transaction {
                Some(transaction) => transaction.put(&entry.key, value.clone(), options(entry))?,
                None => self.cache(on).put(&entry.key, value.clone(), options(entry))?,
            },
            Action::Invalidate { on, keys, tags } => {
                for key in keys {
                    either!(self.handles[on], invalidate(key));
                }
                either!(self.handles[on], invalidate_tags(tags.iter().map(tag)));
            }
            Action::InvalidateWhere { on, predicate } => {
                let predicate = predicate.clone();
                let picks = move |key: &str, value: &String| match &predicate {
                    Predicate::KeyPrefix(prefix) => key.starts_with(prefix),
                    Predicate::Value(picked) => value == picked,
                };
                either!(self.handles[on], invalidate_where(picks));
            }
            Action::Clear { on } => either!(self.handles[on], clear()),
            Action::Stats { cache, counts } => {
                let stats = self.cache(cache).stats();
                return Ok(Outcome::Counts(
                    counts.iter().map(|name| count(&stats, name)).collect(),
                ));
            }
            Action::Ticket { cache, name } => {
                self.tickets.insert(name.clone(), self.cache(cache).ticket());
            }
            Action::Fill { cache, entry, value, ticket } => {
                let (cache, ticket) = (self.cache(cache), &self.tickets[ticket]);
                let stored = cache.fill(&entry.key, value.clone(), ticket, options(entry))?;
                return Ok(Outcome::Filled(stored));
            }
            Action::Begin { cache, name, read_only, snapshot } => {
                let options = unstale::TransactionOptions::new();
                let cache = self.cache(cache).clone();
                let transaction =
                    cache.begin_with(options.read_only(*read_only).snapshot(*snapshot));
                self.name(name, cache, Some(transaction));
            }
            Action::Join { transaction, cache, name } => {
                let joined = self.transaction(transaction).join(self.cache(cache));
                self.name(name, self.cache(cache).clone(), Some(joined));
            }
            Action::Savepoint { transaction, names } => {
                for name in names {
                    self.savepoints
                        .insert(name.clone(), self.transaction(transaction).savepoint()?);
                }
            }
            Action::Release { savepoint } => {
                self.savepoints.remove(savepoint).unwrap().release()?
            }
            Action::RollbackTo { savepoint } => {
                self.savepoints.remove(savepoint).unwrap().rollback()?;
            }
            Action::Prepare { transaction, source } => {
                self.transaction(transaction).prepare(source.as_deref())?;
            }
            Action::Commit { transaction } => self.transaction(transaction).commit()?,
            Action::Rollback { transaction } => self.transaction(transaction).rollback()?,
            Action::Abandon { transaction } => self.transaction(transaction).abandon()?,
            Action::GetOrLoad { on, entry, value } => {
                return Call::start(self.handles[on].clone(), entry, Some(value))
                    .outcome(Some(value));
            }
            Action::Load { on, entry, name } => {
                let call = Call::start(self.handles[on].clone(), entry, None);
                let outcome = call.outcome(None);
                self.loads.insert(name.clone(), call);
                return outcome;
            }
            Action::DependsOn { tags, .. } => unstale::depends_on(tags.iter().map(tag))?,
            Action::Finish { load, value } => self.take_load(load).end(|| Ok(value.clone())),
            Action::Fail { load } => self.take_load(load).end(|| Err(Failure::Loader)),
            Action::Cancel { load } => drop(self.take_load(load)),
            Action::Wait { cache, entry, value, name } => {
                let call = Call::start(self.handles[cache].clone(), entry, Some(value));
                self.waiters.insert(name.clone(), (call, value.clone()));
            }
            Action::Answer { waiter } => {
                let (mut call, value) = self.waiters.remove(waiter).unwrap();
                call.poll();
                return call.outcome(Some(&value));
            }
            Action::Feed { cache, position, event } => feed(self.cache(cache), *position, event),
        }
        Ok(Outcome::Done)
    }

    fn open(&self, settings: &Settings) -> Cache<String> {
        let mut builder = Cache::builder().clock(self.clock.clone());
        if let Some(max_entries) = settings.max_entries {
            builder = builder.max_entries(max_entries as usize);
        }
        if let Some(ttl) = settings.ttl {
            builder = builder.ttl(ttl);
        }
        for &max_lag in &settings.max_lags {
            let options = FeedOptions { max_lag: Some(max_lag), skip_own: settings.skip_own };
            builder = builder.feed_port(options);
        }
        builder.replica_lag(settings.replica_lag.unwrap_or_default()).build()
    }

    fn name(&mut self, name: &str, cache: Cache<String>, transaction: Option<Transaction<String>>) {
        self.handles.insert(name.into(), Handle { cache, transaction: transaction.map(Rc::new) });
    }

    fn cache(&self, name: &str) -> &Cache<String> {
        &self.handles[name].cache
    }

    /// A second handle, since ending a transaction takes one and its name must stay.
    fn transaction(&self, name: &str) -> Transaction<String> {
        self.handles[name].transaction.as_ref().unwrap().join(self.cache(name))
    }

    fn take_load(&mut self, name: &str) -> Call {
        self.loads.remove(name).unwrap_or_else(|| panic!("no load is named {name}"))
    }
}

fn feed(cache: &Cache<String>, position: usize, event: &FeedEvent) {
    let port = cache.engine().feed_port(position);
    match event {
        FeedEvent::Apply { tags, source } => {
            port.apply(&tags.iter().map(tag).collect::<Changes>(), source.as_deref());
        }
        FeedEvent::Renew { age } => port.renew(Time(port.now().0 - age.as_nanos() as u64)),
        FeedEvent::Gap => port.gap(),
        FeedEvent::Suspend => port.suspend(),
    }
}

fn options(entry: &Entry) -> EntryOptions {
    let options = EntryOptions::new().tags(entry.tags.iter().map(tag));
    entry.ttl.into_iter().fold(options, EntryOptions::ttl)
}

fn tag(tag: &Tag) -> unstale::Tag {
    match tag {
        Tag::Named(name) => unstale::Tag::named(name),
        Tag::Table(name) => unstale::table(name),
        Tag::Row(table, key) => unstale::Tag::row(table, key.iter().map(key_part)),
    }
}

fn key_part(part: &KeyPart) -> unstale::KeyPart<'_> {
    match part {
        KeyPart::Integer(number) => (*number).into(),
        KeyPart::Text(text) => text.into(),
        KeyPart::Bytes(bytes) => bytes.as_slice().into(),
        KeyPart::Float(number) => (*number).into(),
    }
}

fn count(stats: &unstale::Stats, name: &str) -> Option<u64> {
    Some(match name {
        "hits" => stats.hits,
        "misses" => stats.misses,
        "loads" => stats.loads,
        "rejected-fills" => stats.rejected_fills,
        "evictions" => stats.evictions,
        "invalidations" => stats.invalidations,
        "bypassed" => stats.bypassed,
        "own-skips" => stats.own_skips,
        "gaps" => stats.gaps,
        "entries" => stats.entries as u64,
        "feed-lag" => stats.feed_lag?.as_millis() as u64,
        _ => panic!("unknown statistic {name}"),
    })
}
