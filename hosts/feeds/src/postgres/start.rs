//! Gets from a connection string to a stream that misses nothing.

use std::time::{Duration, Instant};

use super::catalog::Catalog;
use super::client::{Connection, Statement};
use super::names::quote;
use super::snapshot::{SNAPSHOT, Snapshot};
use super::survey::{PATIENCE, Survey};
use crate::fault::{Fault, Result};
use crate::finding::refuse_problems;
use crate::worker::Context;

/// Workers that start together race to add the same tables. Each loser looks again.
const PUBLISH_ATTEMPTS: usize = 8;
/// `duplicate_object`, `unique_violation` and `deadlock_detected`.
const LOST_RACE: [&str; 3] = ["42710", "23505", "40P01"];
const NO_FREE_SLOT: &str = "53400";

/// How often a wait for other transactions is looked into.
const WAIT_STEP: Duration = Duration::from_millis(100);
/// Shorter waits for other transactions are routine, and not worth a warning.
const LONG_WAIT: Duration = Duration::from_secs(1);

const BLOCKERS: Statement =
    Statement { name: "blockers", sql: "select array_to_string(pg_blocking_pids($1), ', ')" };

/// A replication connection that is streaming. Every commit that it leaves out is visible.
pub(super) struct Started<'a> {
    pub replication: Connection<'a>,
    /// What a transaction's id is appended to, to make its source id.
    pub instance: String,
    /// As it was before the slot was made.
    pub catalog: Catalog,
}

pub(super) fn start<'a>(survey: &mut Survey<'a>, context: &Context) -> Result<Started<'a>> {
    let replication = survey.connect_replication();
    let catalog = survey.read_catalog()?;
    refuse_problems(&survey.judge(&catalog, replication.as_ref().err()))?;
    context.port.watch(catalog.watched(&survey.target.tables));
    let (mut replication, instance) = replication?;
    let catalog = publish(survey, catalog)?;
    context.checked();

    let slot = format!("unstale_{}_{:08x}", std::process::id(), fastrand::u32(..));
    create_slot(&mut replication, &mut survey.control, &slot, context)?;
    outwait_unstreamed(&mut survey.control, context)?;
    // The replication grammar has no backslash escapes.
    let publication = quote(&survey.target.publication).replace('\'', "''");
    replication.start_copy(&format!(
        "START_REPLICATION SLOT {slot} LOGICAL 0/0 (proto_version '1', publication_names '{publication}')"
    ))?;
    Ok(Started { replication, instance, catalog })
}

fn publish(survey: &mut Survey, mut catalog: Catalog) -> Result<Catalog> {
    for _ in 0..PUBLISH_ATTEMPTS {
        let Some(addition) = survey.addition(&catalog) else { return Ok(catalog) };
        match survey.control.run(&addition.sql) {
            Ok(_) => tracing::info!(target: "unstale", "ran {}", addition.sql),
            Err(fault) if LOST_RACE.iter().any(|code| fault.has_code(code)) => {}
            Err(fault) => return Err(fault.context(format_args!("cannot run {}", addition.sql))),
        }
        catalog = survey.read_catalog()?;
        refuse_problems(&survey.judge_tables(&catalog))?;
    }
    Err(Fault::passing("the publication keeps changing"))
}

/// The slot is temporary, so the server drops it however this process ends.
fn create_slot(
    replication: &mut Connection,
    control: &mut Connection,
    slot: &str,
    context: &Context,
) -> Result<()> {
    let sender: i32 = replication.run_one("select pg_backend_pid()")?.parse(0)?;
    replication.send(&format!(
        "CREATE_REPLICATION_SLOT {slot} TEMPORARY LOGICAL pgoutput NOEXPORT_SNAPSHOT"
    ))?;
    await_slot(replication, control, sender, context).map_err(|fault| {
        if fault.has_code(NO_FREE_SLOT) {
            return fault.advise("Raise max_replication_slots, or share one feed among more caches");
        }
        // A sender that waits for a lock would not notice us go, and would keep its slot.
        let _ = control.send(&format!(
            "select pg_terminate_backend(active_pid) from pg_replication_slots where slot_name = '{slot}'"
        ));
        fault
    })
}

fn await_slot(
    replication: &mut Connection,
    control: &mut Connection,
    sender: i32,
    context: &Context,
) -> Result<()> {
    let began = Instant::now();
    let (mut last_excuse, mut next_look) = (began, began + WAIT_STEP);
    while replication.try_answer()?.is_none() {
        if Instant::now() < next_look {
            context.reactor.wait(next_look)?;
            continue;
        }
        match control.query_one(&BLOCKERS, &[&sender.to_string()])?.text(0) {
            "" if last_excuse.elapsed() > PATIENCE => {
                return Err(Fault::passing("the server did not make a replication slot in time"));
            }
            "" => {}
            blockers => {
                last_excuse = Instant::now();
                report_wait(began, &format!("the open transaction of backend {blockers}"), context);
            }
        }
        next_look = Instant::now() + WAIT_STEP;
    }
    Ok(())
}

/// A commit that was logged just before the slot's start is never streamed, and yet may still be
/// invisible. A fill could then keep the old row for ever, so wait for all that could be one.
fn outwait_unstreamed(control: &mut Connection, context: &Context) -> Result<()> {
    let began = Instant::now();
    let newer: u64 = control.run_one("select pg_current_xact_id()")?.parse(0)?;
    loop {
        let oldest = control.query_one(&SNAPSHOT, &[])?.parse::<Snapshot>(0)?.oldest_running;
        if oldest >= newer {
            return Ok(());
        }
        report_wait(began, &format!("open transaction {oldest}"), context);
        context.pause(began.elapsed().min(WAIT_STEP))?;
    }
}

fn report_wait(began: Instant, what: &str, context: &Context) {
    let cause = format!("waiting for {what} to end before the stream can start");
    if began.elapsed() > LONG_WAIT {
        context.warn(&cause);
    }
    context.port.explain(cause);
}
