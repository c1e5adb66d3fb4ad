//! The core's errors as Python exceptions.

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;

pyo3::import_exception!(unstale._errors, Error);
pyo3::import_exception!(unstale._errors, FeedError);
pyo3::import_exception!(unstale._errors, LimitError);
pyo3::import_exception!(unstale._errors, TransactionError);
pyo3::import_exception!(unstale._errors, UnknownTableError);

pub(crate) trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for Result<T, unstale::Error> {
    #[inline]
    fn or_raise(self) -> PyResult<T> {
        self.map_err(exception)
    }
}

#[cold]
fn exception(error: unstale::Error) -> PyErr {
    let message = error.to_string();
    if error.is_limit() {
        LimitError::new_err(message)
    } else if error.is_transaction() {
        TransactionError::new_err(message)
    } else if let unstale::Error::UnknownTable { .. } | unstale::Error::KeyShape { .. } = error {
        UnknownTableError::new_err(message)
    } else if error == unstale::Error::ForeignTicket {
        PyValueError::new_err(message)
    } else if let unstale::Error::Cycle { key } = error {
        let readable =
            |py: Python<'_>| crate::arguments::python_key(py, &key).map(|key| key.to_string());
        let key = Python::attach(readable).unwrap_or_default();
        Error::new_err(unstale::Error::Cycle { key }.to_string())
    } else {
        Error::new_err(message)
    }
}

/// A `TypeError` that names the type of `found`, never its value.
#[cold]
pub(crate) fn wrong_type(expected: &str, found: &Bound<'_, PyAny>) -> PyErr {
    match found.get_type().qualname() {
        Ok(name) => PyTypeError::new_err(format!("{expected}, not {name}")),
        Err(error) => error,
    }
}
