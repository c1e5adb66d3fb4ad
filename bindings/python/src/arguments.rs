//! Keys and durations, from Python's types to the core's and back.

use std::borrow::Cow;
use std::time::Duration;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyDelta, PyString};

use crate::errors::wrong_type;
use crate::tags::PyTag;

/// Starts the key of a decorated function's entry. No explicit key is stored with this start.
pub(crate) const FUNCTION_KEY: &str = "\0f";
/// Starts the hexadecimal bytes of a key that has a lone surrogate or starts with NUL itself.
const ESCAPED_KEY: &str = "\0x";

/// An explicit key as the core stores it.
#[inline]
pub(crate) fn key<'a>(key: &'a Bound<'_, PyAny>) -> PyResult<Cow<'a, str>> {
    if let Ok(string) = key.cast::<PyString>()
        && let Ok(text) = string.to_str()
        && text.as_bytes().first() != Some(&0)
    {
        return Ok(Cow::Borrowed(text));
    }
    unusual_key(key).map(Cow::Owned)
}

#[cold]
fn unusual_key(key: &Bound<'_, PyAny>) -> PyResult<String> {
    if key.is_instance_of::<PyTag>() {
        return Err(PyTypeError::new_err(
            "row() and table() make tags, not keys: pass them as tags=[...]",
        ));
    } else if !key.is_instance_of::<PyString>() {
        return Err(wrong_type("a key must be a str", key));
    }
    let py = key.py();
    let bytes = py
        .get_type::<PyString>()
        .call_method1(intern!(py, "encode"), (key, "utf-8", "surrogatepass"))?;
    Ok(format!("{ESCAPED_KEY}{}", bytes.call_method0(intern!(py, "hex"))?))
}

/// A stored key for a message: a decorated function's reads like its call.
pub(crate) fn readable_key(stored: &str) -> &str {
    stored.strip_prefix(FUNCTION_KEY).unwrap_or(stored)
}

/// A stored key as the application knows it.
pub(crate) fn python_key<'py>(py: Python<'py>, stored: &str) -> PyResult<Bound<'py, PyAny>> {
    match stored.strip_prefix(ESCAPED_KEY) {
        Some(digits) => py
            .get_type::<PyBytes>()
            .call_method1(intern!(py, "fromhex"), (digits,))?
            .call_method1(intern!(py, "decode"), ("utf-8", "surrogatepass")),
        None => Ok(PyString::new(py, readable_key(stored)).into_any()),
    }
}

/// Seconds or a `timedelta`. Infinity is `Duration::MAX`, which the core reads as for ever.
pub(crate) fn duration(name: &str, value: &Bound<'_, PyAny>) -> PyResult<Duration> {
    let seconds = if value.is_instance_of::<PyDelta>() {
        value.call_method0(intern!(value.py(), "total_seconds"))?.extract()?
    } else {
        let number = value.extract::<f64>().ok().filter(|_| !value.is_instance_of::<PyBool>());
        number
            .ok_or_else(|| wrong_type(&format!("{name} must be seconds or a timedelta"), value))?
    };
    if seconds >= 0.0 {
        Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
    } else {
        Err(PyValueError::new_err(format!("{name} must be zero or more seconds, not {seconds}")))
    }
}

pub(crate) fn ttl(value: Option<&Bound<'_, PyAny>>) -> PyResult<Option<Duration>> {
    value.map(|value| duration("ttl", value)).transpose()
}

pub(crate) fn callable(name: &str, value: &Bound<'_, PyAny>) -> PyResult<()> {
    if value.is_callable() {
        Ok(())
    } else {
        Err(wrong_type(&format!("{name} must be callable"), value))
    }
}
