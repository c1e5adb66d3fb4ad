//! Why an attempt to follow a source ended.

use std::fmt;

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    /// Only a person can mend it, so a feed that has never worked raises it instead of retrying.
    pub lasting: bool,
    /// The server's own code for the error, if it came from there.
    pub code: Option<String>,
    pub message: String,
}

impl Fault {
    pub fn lasting(message: impl Into<String>) -> Self {
        Self { lasting: true, code: None, message: message.into() }
    }

    pub fn passing(message: impl Into<String>) -> Self {
        Self { lasting: false, ..Self::lasting(message) }
    }

    pub fn has_code(&self, code: &str) -> bool {
        self.code.as_deref() == Some(code)
    }

    /// Says what was being done when the fault happened.
    pub fn context(self, doing: impl fmt::Display) -> Self {
        Self { message: format!("{doing}: {}", self.message), ..self }
    }

    /// Adds what to do about it.
    pub fn advise(self, advice: impl fmt::Display) -> Self {
        Self { message: format!("{}. {advice}", self.message.trim_end_matches('.')), ..self }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self::passing(error.to_string())
    }
}

impl From<Fault> for unstale::FeedError {
    fn from(fault: Fault) -> Self {
        Self::new(fault.message)
    }
}
