//! The decorated function's hit path.
//!
//! pyo3 offers only `tp_call`, for which Python packs the arguments into a tuple and a dict. This
//! adds the vectorcall protocol to the type, answers plain hits there, and hands the rest on.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null_mut;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use super::Function;

/// Tells the type where its instances keep their entry point.
pub(super) fn enable(function: &Bound<'_, Function>) {
    let offset = (&raw const function.get().vectorcall).addr() - function.as_ptr().addr();
    // SAFETY: the GIL is held. The type has no subclasses, so every instance has a valid
    // `vectorcallfunc` at this offset.
    unsafe {
        let class = ffi::Py_TYPE(function.as_ptr());
        (*class).tp_vectorcall_offset = offset as ffi::Py_ssize_t;
        (*class).tp_flags |= ffi::Py_TPFLAGS_HAVE_VECTORCALL;
    }
}

/// # Safety
///
/// Only the interpreter calls this, by the vectorcall protocol, on a [`Function`].
pub(super) unsafe extern "C" fn entry(
    callable: *mut ffi::PyObject,
    stack: *const *mut ffi::PyObject,
    count_and_flag: usize,
    names: *mut ffi::PyObject,
) -> *mut ffi::PyObject {
    // SAFETY: by the protocol the GIL is held, `names` is null or a tuple, and `stack` holds the
    // positional arguments and then one for each name, all alive for the call. `Bound` is a
    // transparent wrapper of a non-null pointer, and none of these is dropped.
    let (function, args, names, values) = unsafe {
        let py = Python::assume_attached();
        let positional = ffi::PyVectorcall_NARGS(count_and_flag) as usize;
        let keywords = if names.is_null() { 0 } else { ffi::PyTuple_GET_SIZE(names) as usize };
        let names = match keywords {
            0 => &[],
            _ => objects((*names.cast::<ffi::PyTupleObject>()).ob_item.as_ptr(), keywords),
        };
        let (args, values) = objects(stack, positional + keywords).split_at(positional);
        (Borrowed::from_ptr(py, callable).cast_unchecked::<Function>(), args, names, values)
    };
    let py = function.py();
    let hit = || function.get().quick_hit(py, args, names.iter().zip(values));
    let hit = match function.get().is_async {
        true => None,
        // After a panic the full path runs, where pyo3 turns the next one into an exception.
        false => catch_unwind(AssertUnwindSafe(hit)).unwrap_or(None),
    };
    match hit.map(crate::value::Stored::into_shared) {
        Some(Ok(value)) => value.into_ptr(),
        Some(Err(stored)) => Python::attach(|py| return_to_python(py, stored.into_reader(py))),
        None => call_fully(&function, args, names, values),
    }
}

/// # Safety
///
/// `first` points to `count` live objects, or `count` is zero.
unsafe fn objects<'a, 'py>(
    first: *const *mut ffi::PyObject,
    count: usize,
) -> &'a [Bound<'py, PyAny>] {
    // SAFETY: the caller's promise.
    if count == 0 { &[] } else { unsafe { std::slice::from_raw_parts(first.cast(), count) } }
}

#[inline(never)]
fn call_fully<'py>(
    function: &Bound<'py, Function>,
    args: &[Bound<'py, PyAny>],
    names: &[Bound<'py, PyAny>],
    values: &[Bound<'py, PyAny>],
) -> *mut ffi::PyObject {
    let py = function.py();
    let pack = || {
        let kwargs = (!names.is_empty()).then(|| PyDict::new(py));
        if let Some(kwargs) = &kwargs {
            names.iter().zip(values).try_for_each(|(name, value)| kwargs.set_item(name, value))?;
        }
        Ok((PyTuple::new(py, args)?, kwargs))
    };
    match pack() {
        // SAFETY: the type has `__call__`, and its slot takes a tuple and a dict or null.
        Ok((args, kwargs)) => unsafe {
            let call = (*ffi::Py_TYPE(function.as_ptr())).tp_call.unwrap_unchecked();
            if ffi::Py_EnterRecursiveCall(c" in a cached function".as_ptr()) != 0 {
                return null_mut();
            }
            let result = call(
                function.as_ptr(),
                args.as_ptr(),
                kwargs.as_ref().map_or(null_mut(), Bound::as_ptr),
            );
            ffi::Py_LeaveRecursiveCall();
            result
        },
        Err(error) => return_to_python(py, Err(error)),
    }
}

fn return_to_python(py: Python<'_>, result: PyResult<Bound<'_, PyAny>>) -> *mut ffi::PyObject {
    result.map(Bound::into_ptr).unwrap_or_else(|error| {
        error.restore(py);
        null_mut()
    })
}
