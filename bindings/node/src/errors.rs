//! Errors cross as `CODE message`, and `lib/errors.ts` gives each its class.

use std::fmt::Display;

use unstale::Error;

pub(crate) fn coded(code: &str, message: impl Display) -> napi::Error {
    napi::Error::from_reason(format!("UNSTALE_{code} {message}"))
}

pub(crate) trait OrThrow<T> {
    fn or_throw(self) -> napi::Result<T>;
}

impl<T> OrThrow<T> for Result<T, Error> {
    fn or_throw(self) -> napi::Result<T> {
        self.map_err(|error| match error {
            _ if error.is_limit() => coded("LIMIT", error),
            _ if error.is_transaction() => coded("TRANSACTION", error),
            Error::UnknownTable { .. } | Error::KeyShape { .. } => coded("UNKNOWN_TABLE", error),
            Error::ForeignTicket => coded("TICKET", error),
            Error::Cycle { key } => {
                coded("CYCLE", Error::Cycle { key: key.trim_start_matches('\0').into() })
            }
            _ => coded("INTERNAL", error),
        })
    }
}
