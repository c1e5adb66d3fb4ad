//! Errors, sorted into the kinds that each language has a type for.

use unstale::{Error, FeedError};

pub(crate) type Result<T> = std::result::Result<T, RawError>;

#[derive(Debug, thiserror::Error, uniffi::Error)]
#[uniffi(flat_error)]
pub(crate) enum RawError {
    #[error("{0}")]
    Argument(String),
    #[error("{0}")]
    Cycle(Error),
    #[error("{0}")]
    Feed(#[from] FeedError),
    #[error("{0}")]
    Limit(Error),
    #[error("{0}")]
    Transaction(Error),
    #[error("{0}")]
    UnknownTable(Error),
}

impl From<Error> for RawError {
    fn from(error: Error) -> Self {
        match error {
            _ if error.is_limit() => Self::Limit(error),
            _ if error.is_transaction() => Self::Transaction(error),
            Error::Cycle { .. } => Self::Cycle(error),
            Error::UnknownTable { .. } | Error::KeyShape { .. } => Self::UnknownTable(error),
            _ => Self::Argument(error.to_string()),
        }
    }
}
