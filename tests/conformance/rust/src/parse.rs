//! From a scenario file's text to its steps.

use std::collections::{BTreeMap, VecDeque};
use std::mem::take;
use std::str::FromStr;
use std::time::Duration;

use crate::{Action, Entry, FeedEvent, KeyPart, Predicate, Settings, Step, Tag};

/// Steps that start from nothing.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// What it shows.
    pub title: String,
    /// Its steps, in order.
    pub lines: Vec<Line>,
}

/// A step and the result that it must have.
#[derive(Clone, Debug)]
pub struct Line {
    /// Its file and line number.
    pub place: String,
    /// The step as it is written.
    pub text: String,
    /// What to do.
    pub step: Step,
    /// What must come of it.
    pub expected: String,
}

impl Line {
    /// Compares the step's result with the expected one.
    pub fn judge(&self, actual: &str) -> Result<(), String> {
        let Self { place, expected, .. } = self;
        if actual == expected {
            return Ok(());
        }
        Err(format!("{place}: expected `{expected}`, got `{actual}`"))
    }
}

type Parsed<T> = Result<T, String>;

/// The scenarios in `text`. An error names the line, and what is wrong with it.
pub fn parse(file: &str, text: &str) -> Parsed<Vec<Scenario>> {
    let mut scenarios = Vec::new();
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        let place = format!("{file}:{number}");
        if let Some(title) = line.strip_prefix("scenario ") {
            scenarios.push(Scenario { title: title.into(), lines: Vec::new() });
        } else if !line.is_empty() && !line.starts_with('#') {
            let (call, expected) = line.split_once(" -> ").unwrap_or((line, "ok"));
            let step = step(call).map_err(|error| format!("{place}: {error}"))?;
            let scenario = scenarios.last_mut().ok_or(format!("{place}: no scenario has begun"))?;
            scenario.lines.push(Line { place, text: call.into(), step, expected: expected.into() });
        }
    }
    Ok(scenarios)
}

fn step(call: &str) -> Parsed<Step> {
    let mut words = Words::default();
    for word in call.split_whitespace() {
        expand(word)?.into_iter().try_for_each(|word| words.push(word))?;
    }
    let inside = match words.arguments.pop_front_if(|verb| verb == "in") {
        Some(_) => Some(words.next()?),
        None => None,
    };
    let action = words.action()?;
    if words.arguments.is_empty() && words.options.is_empty() && words.tags.is_empty() {
        Ok(Step { inside, action })
    } else {
        Err(format!("the step does not take {words:?}"))
    }
}

fn expand(word: &str) -> Parsed<Vec<String>> {
    let Some((before, rest)) = word.split_once('{') else { return Ok(vec![word.into()]) };
    let (inner, after) = rest.split_once('}').ok_or("a brace is not closed")?;
    if let Some((count, text)) = inner.split_once('*') {
        return Ok(vec![[before, &text.repeat(value(count)?), after].concat()]);
    }
    let (first, last) = inner.split_once("..").ok_or("braces hold neither `*` nor `..`")?;
    Ok((value::<u32>(first)?..=value(last)?).map(|n| format!("{before}{n}{after}")).collect())
}

/// A step's words, by kind. Each is removed as it is used, so that what is left is unknown.
#[derive(Debug, Default)]
struct Words {
    arguments: VecDeque<String>,
    options: BTreeMap<String, String>,
    tags: Vec<Tag>,
}

impl Words {
    fn push(&mut self, word: String) -> Parsed<()> {
        if let Some((name, value)) = word.split_once('=') {
            self.options.insert(name.into(), value.into());
        } else if let Some(call) = word.strip_suffix(')') {
            self.tags.push(tag(call)?);
        } else {
            self.arguments.push_back(word);
        }
        Ok(())
    }

    fn action(&mut self) -> Parsed<Action> {
        let verb = self.next()?;
        let subject = self.next()?;
        Ok(match verb.as_str() {
            "open" => Action::Open { name: subject, settings: self.settings()? },
            "close" => Action::Close { cache: subject },
            "advance" => Action::Advance(span(&subject)?),
            "get" => Action::Get { on: subject, key: self.next()? },
            "put" => Action::Put { on: subject, entry: self.entry()?, value: self.next()? },
            "invalidate" => {
                Action::Invalidate { on: subject, keys: self.rest(), tags: take(&mut self.tags) }
            }
            "invalidate-where" => {
                Action::InvalidateWhere { on: subject, predicate: self.predicate()? }
            }
            "clear" => Action::Clear { on: subject },
            "stats" => Action::Stats { cache: subject, counts: self.rest() },
            "ticket" => Action::Ticket { cache: subject, name: self.next()? },
            "fill" => Action::Fill {
                cache: subject,
                entry: self.entry()?,
                value: self.next()?,
                ticket: self.next()?,
            },
            "begin" => Action::Begin {
                cache: subject,
                name: self.next()?,
                read_only: self.option("read-only", value)?.unwrap_or(false),
                snapshot: self.option("snapshot", value)?.unwrap_or(true),
            },
            "join" => {
                Action::Join { transaction: subject, cache: self.next()?, name: self.next()? }
            }
            "savepoint" => Action::Savepoint { transaction: subject, names: self.rest() },
            "release" => Action::Release { savepoint: subject },
            "rollback-to" => Action::RollbackTo { savepoint: subject },
            "prepare" => {
                Action::Prepare { transaction: subject, source: self.options.remove("source") }
            }
            "commit" => Action::Commit { transaction: subject },
            "rollback" => Action::Rollback { transaction: subject },
            "abandon" => Action::Abandon { transaction: subject },
            "get-or-load" => {
                Action::GetOrLoad { on: subject, entry: self.entry()?, value: self.next()? }
            }
            "load" => Action::Load { on: subject, entry: self.entry()?, name: self.next()? },
            "depends-on" => Action::DependsOn { load: subject, tags: take(&mut self.tags) },
            "finish" => Action::Finish { load: subject, value: self.next()? },
            "fail" => Action::Fail { load: subject },
            "cancel" => Action::Cancel { load: subject },
            "wait" => Action::Wait {
                cache: subject,
                entry: self.entry()?,
                value: self.next()?,
                name: self.next()?,
            },
            "answer" => Action::Answer { waiter: subject },
            _ => Action::Feed {
                cache: subject,
                event: self.feed_event(&verb)?,
                position: self.option("feed", value)?.unwrap_or(0),
            },
        })
    }

    fn feed_event(&mut self, verb: &str) -> Parsed<FeedEvent> {
        Ok(match verb {
            "apply" => FeedEvent::Apply {
                tags: take(&mut self.tags),
                source: self.options.remove("source"),
            },
            "renew" => FeedEvent::Renew { age: self.option("age", span)?.unwrap_or_default() },
            "gap" => FeedEvent::Gap,
            "suspend" => FeedEvent::Suspend,
            _ => return Err(format!("unknown verb `{verb}`")),
        })
    }

    fn settings(&mut self) -> Parsed<Settings> {
        let spans = |list: &str| list.split(',').map(span).collect();
        Ok(Settings {
            max_entries: self.option("max-entries", value)?,
            ttl: self.option("ttl", span)?,
            replica_lag: self.option("replica-lag", span)?,
            max_lags: self.option("max-lag", spans)?.unwrap_or_default(),
            skip_own: self.option("skip-own", value)?.unwrap_or(true),
        })
    }

    fn entry(&mut self) -> Parsed<Entry> {
        Ok(Entry { key: self.next()?, tags: take(&mut self.tags), ttl: self.option("ttl", span)? })
    }

    fn predicate(&mut self) -> Parsed<Predicate> {
        let prefix = self.options.remove("key-prefix").map(Predicate::KeyPrefix);
        let predicate = prefix.or_else(|| self.options.remove("value").map(Predicate::Value));
        Ok(predicate.ok_or("the predicate is missing")?)
    }

    fn next(&mut self) -> Parsed<String> {
        Ok(self.arguments.pop_front().ok_or("an argument is missing")?)
    }

    fn rest(&mut self) -> Vec<String> {
        take(&mut self.arguments).into()
    }

    fn option<T>(&mut self, name: &str, read: impl Fn(&str) -> Parsed<T>) -> Parsed<Option<T>> {
        self.options.remove(name).map(|text| read(&text)).transpose()
    }
}

fn value<T: FromStr>(text: &str) -> Parsed<T> {
    text.parse().map_err(|_| format!("`{text}` is not a {}", std::any::type_name::<T>()))
}

fn span(text: &str) -> Parsed<Duration> {
    if text == "forever" { Ok(Duration::MAX) } else { value(text).map(Duration::from_millis) }
}

/// `call` has lost its closing bracket.
fn tag(call: &str) -> Parsed<Tag> {
    match call.split_once('(') {
        Some(("tag", name)) => unescape(name).map(Tag::Named),
        Some(("table", name)) => unescape(name).map(Tag::Table),
        Some(("row", inner)) => {
            let (table, key) = inner.split_once(',').ok_or("a row has no key")?;
            Ok(Tag::Row(unescape(table)?, key.split(',').map(key_part).collect::<Parsed<_>>()?))
        }
        _ => Err(format!("unknown tag `{call})`")),
    }
}

fn key_part(text: &str) -> Parsed<KeyPart> {
    if let Some(quoted) = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        unescape(quoted).map(KeyPart::Text)
    } else if let Some(digits) = text.strip_prefix("0x") {
        let bytes = (0..digits.len()).step_by(2).map(|start| leading_byte(&digits[start..]));
        bytes.collect::<Parsed<_>>().map(KeyPart::Bytes)
    } else if text.contains('.') {
        value(text).map(KeyPart::Float)
    } else {
        value(text).map(KeyPart::Integer)
    }
}

fn unescape(text: &str) -> Parsed<String> {
    let Some((plain, rest)) = text.split_once('%') else { return Ok(text.into()) };
    Ok(format!("{plain}{}{}", char::from(leading_byte(rest)?), unescape(&rest[2..])?))
}

fn leading_byte(text: &str) -> Parsed<u8> {
    let byte = text.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok());
    byte.ok_or_else(|| format!("`{text}` does not start with two hexadecimal digits"))
}
