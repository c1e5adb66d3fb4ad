//! Keys and durations, from Python's types to the core's and back.

use std::borrow::Cow;
use std::time::Duration;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyDelta, PyString};
use pyo3::{ffi, intern};

use crate::errors::wrong_type;
use crate::imported;
use crate::tags::PyTag;

/// Starts the hexadecimal bytes of a key that has a lone surrogate or starts with NUL itself. Any
/// other stored key that starts with NUL is a decorated function's.
const ESCAPED_KEY: &str = "\0\0";

/// An explicit key as the core stores it.
#[inline]
pub(crate) fn key<'a>(key: &'a Bound<'_, PyAny>) -> PyResult<Cow<'a, str>> {
    plain_key(key).map_or_else(|| unusual_key(key).map(Cow::Owned), |text| Ok(Cow::Borrowed(text)))
}

/// A key that is stored as it is. It runs no Python code.
#[inline]
pub(crate) fn plain_key<'a>(key: &'a Bound<'_, PyAny>) -> Option<&'a str> {
    utf8(key).filter(|text| text.as_bytes().first() != Some(&0))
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

/// A stored key as the application knows it.
pub(crate) fn python_key<'py>(py: Python<'py>, stored: &str) -> PyResult<Bound<'py, PyAny>> {
    match stored.strip_prefix(ESCAPED_KEY) {
        Some(digits) => py
            .get_type::<PyBytes>()
            .call_method1(intern!(py, "fromhex"), (digits,))?
            .call_method1(intern!(py, "decode"), ("utf-8", "surrogatepass")),
        None if stored.starts_with('\0') => {
            imported!(py, "unstale._call_keys", "readable")?.call1((stored,))
        }
        None => Ok(PyString::new(py, stored).into_any()),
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

/// The text of a `str` that has no lone surrogate. It leaves no error to be dropped.
#[inline]
pub(crate) fn utf8<'a>(string: &'a Bound<'_, PyAny>) -> Option<&'a str> {
    let mut length = 0;
    // SAFETY: `string` is alive for 'a. The call returns its cached UTF-8 form, which lives as long
    // as it does, or null with an error set.
    unsafe {
        let bytes = ffi::PyUnicode_AsUTF8AndSize(string.as_ptr(), &mut length);
        if bytes.is_null() {
            ffi::PyErr_Clear();
            return None;
        }
        Some(std::str::from_utf8_unchecked(std::slice::from_raw_parts(
            bytes.cast(),
            length as usize,
        )))
    }
}
