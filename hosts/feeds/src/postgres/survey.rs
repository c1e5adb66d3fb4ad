//! Connects to the primary and looks it over, without changing anything.

use std::time::Duration;

use super::catalog::{self, Catalog, CatalogQuery, Server};
use super::checks::{self, Addition, OLDEST_VERSION};
use super::client::{Connection, Host, Settings};
use super::names::{self, TableName};
use crate::Finding;
use crate::fault::{Fault, Result};
use crate::reactor::Reactor;

/// How long either side may stay silent before the other takes the connection for dead.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);

const INSUFFICIENT_PRIVILEGE: &str = "42501";

/// These override whatever the role or database has set.
const CONTROL_PARAMETERS: &[(&str, &str)] = &[
    ("default_transaction_isolation", "read committed"),
    // The feed's own commits must not wait for a standby.
    ("synchronous_commit", "local"),
    ("statement_timeout", "0"),
    ("lock_timeout", "2s"),
    // The catalog is read several times a second: plan once, and go by index however large it is.
    ("plan_cache_mode", "force_generic_plan"),
    ("enable_seqscan", "off"),
    ("enable_hashjoin", "off"),
    ("enable_mergejoin", "off"),
    ("jit", "off"),
];

const REPLICATION_PARAMETERS: &[(&str, &str)] = &[
    ("replication", "database"),
    // Keys arrive as text, in this session's formats.
    ("DateStyle", "ISO"),
    // Making a slot waits for open transactions, for as long as they take.
    ("statement_timeout", "0"),
    ("lock_timeout", "0"),
    ("idle_in_transaction_session_timeout", "0"),
    // Frees the slot of a client that has vanished. The same as `PATIENCE`.
    ("wal_sender_timeout", "10s"),
];

/// What to follow, as checked without a connection.
pub(super) struct Target {
    pub settings: Settings,
    pub tables: Vec<TableName>,
    pub publication: String,
}

impl Target {
    pub fn new(dsn: &str, tables: &[String], publication: &str) -> Result<Self> {
        names::check_publication(publication)?;
        Ok(Self {
            settings: Settings::new(dsn)?,
            tables: tables.iter().map(|table| TableName::parse(table)).collect::<Result<_>>()?,
            publication: publication.into(),
        })
    }
}

/// The ordinary connection, which answers the feed's questions.
pub(super) struct Survey<'a> {
    pub target: &'a Target,
    pub control: Connection<'a>,
    pub server: Server,
    reactor: &'a Reactor,
    host: &'a Host,
    query: CatalogQuery,
}

impl<'a> Survey<'a> {
    /// Takes the first host that is a primary, whatever `target_session_attrs` says.
    pub fn connect(reactor: &'a Reactor, target: &'a Target) -> Result<Self> {
        let mut faults = Vec::new();
        let mut every_host_is_standby = true;
        for host in &target.settings.hosts {
            match Self::connect_to(reactor, target, host) {
                Ok(survey) if survey.server.is_standby => faults.push(format!(
                    "{host} is a standby. Connect the feed to the primary, and set replica_lag \
                     if loaders read a standby"
                )),
                Err(fault) if !fault.lasting => {
                    every_host_is_standby = false;
                    faults.push(fault.message);
                }
                outcome => return outcome,
            }
        }
        Err(Fault { lasting: every_host_is_standby, ..Fault::passing(faults.join("; ")) })
    }

    fn connect_to(reactor: &'a Reactor, target: &'a Target, host: &'a Host) -> Result<Self> {
        let mut control =
            Connection::open(reactor, &target.settings, host, CONTROL_PARAMETERS, PATIENCE)
                .map_err(explain_login)?;
        let server = Server::read(&mut control)?;
        if server.version < OLDEST_VERSION {
            let version = &server.version_name;
            return Err(Fault::lasting(format!(
                "the feed needs Postgres 13 or later, not {version}"
            )));
        }
        let query = CatalogQuery::new(&server, &target.tables, &target.publication);
        Ok(Self { target, control, server, reactor, host, query })
    }

    /// The second connection, and the name of the database instance that both have reached.
    pub fn connect_replication(&mut self) -> Result<(Connection<'a>, String)> {
        let settings = &self.target.settings;
        let mut replication =
            Connection::open(self.reactor, settings, self.host, REPLICATION_PARAMETERS, PATIENCE)?;
        let instance = catalog::instance(&mut replication)?;
        if instance != catalog::instance(&mut self.control)? {
            return Err(Fault::passing(format!(
                "two connections to {} reached different servers. Connect the feed straight to the primary",
                self.host
            )));
        }
        Ok((replication, instance))
    }

    pub fn read_catalog(&mut self) -> Result<Catalog> {
        self.query.read(&mut self.control).map_err(|fault| fault.context("cannot read the catalog"))
    }

    pub fn digest_catalog(&mut self) -> Result<String> {
        self.query
            .digest(&mut self.control)
            .map_err(|fault| fault.context("cannot read the catalog"))
    }

    pub fn addition(&self, catalog: &Catalog) -> Option<Addition> {
        Addition::plan(&self.server, catalog, &self.target.publication)
    }

    pub fn judge_tables(&self, catalog: &Catalog) -> Vec<Finding> {
        let Target { tables, publication, .. } = self.target;
        let mut findings = checks::tables(&self.server, catalog, tables, publication);
        // Advice to publish a table with no replica identity would break the application.
        if !findings.iter().any(Finding::is_problem) {
            findings.extend(self.addition(catalog).map(|addition| addition.finding(&self.server)));
        }
        findings
    }

    /// Everything there is to say, given how `connect_replication` ended.
    pub fn judge(&self, catalog: &Catalog, replication: Option<&Fault>) -> Vec<Finding> {
        let role = &self.server.role;
        let mut findings = checks::server(&self.server);
        findings.push(match replication {
            None => Finding::fine(format!("{role} may read the log")),
            Some(fault) if fault.has_code(INSUFFICIENT_PRIVILEGE) => Finding::problem(format!(
                "{role} may not read the log"
            ))
            .fixed_by(format!(
                "ALTER ROLE {role} REPLICATION;  -- on Amazon RDS: GRANT rds_replication TO {role};"
            )),
            Some(fault) if fault.lasting => Finding::problem(&fault.message),
            Some(fault) => Finding::warning(&fault.message),
        });
        findings.extend(self.judge_tables(catalog));
        findings
    }
}

fn explain_login(fault: Fault) -> Fault {
    match fault.code.as_deref() {
        Some("28P01") => {
            fault.advise("Correct the password in the connection string, PGPASSWORD or ~/.pgpass")
        }
        // How PgBouncer turns down the settings above.
        Some("08P01") if fault.message.contains("startup parameter") => Fault {
            lasting: true,
            ..fault.advise("Connect the feed straight to Postgres, not through a pooler")
        },
        _ => fault,
    }
}

/// Every check that a feed makes as it starts.
pub(super) fn diagnose(target: &Target) -> Result<Vec<Finding>> {
    let reactor = Reactor::new()?;
    let mut survey = Survey::connect(&reactor, target)?;
    let tls = if survey.control.is_encrypted() { "with" } else { "without" };
    let connected = Finding::fine(format!(
        "connected to Postgres {} at {}, database {}, {tls} TLS",
        survey.server.version_name, survey.host, target.settings.database
    ));
    let replication = survey.connect_replication().err();
    let catalog = survey.read_catalog()?;
    Ok([vec![connected], survey.judge(&catalog, replication.as_ref())].concat())
}
