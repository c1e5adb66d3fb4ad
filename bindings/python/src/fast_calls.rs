//! The entry points of a hit: `Cache.get`, and the call of a decorated function.
//!
//! pyo3's own cost more than the lookup behind them. These take the interpreter's arguments as
//! they lie, answer the plain cases, and hand the rest to the ordinary pyo3 methods.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null_mut;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple, PyType};
use pyo3::{ffi, intern};

use crate::cache::BaseCache;
use crate::function::Function;
use crate::value::Stored;

type Object = *mut ffi::PyObject;

/// The arguments of a vectorcall.
#[derive(Clone, Copy)]
struct Stack<'a, 'py> {
    args: &'a [Bound<'py, PyAny>],
    names: &'a [Bound<'py, PyAny>],
    values: &'a [Bound<'py, PyAny>],
}

impl<'py> Stack<'_, 'py> {
    /// # Safety
    ///
    /// `names` is null or a tuple, and `stack` holds `positional` objects and then one for each
    /// name. All of them outlive the result.
    #[inline(always)]
    unsafe fn new(stack: *const Object, positional: usize, names: Object) -> Self {
        // SAFETY: the caller's promise. `Bound` is a transparent wrapper of a non-null pointer.
        unsafe {
            let objects = |first: *const Object, count| match count {
                0 => &[][..],
                _ => std::slice::from_raw_parts(first.cast(), count),
            };
            let names = match names.is_null() {
                true => &[],
                false => objects(
                    (&raw const (*names.cast::<ffi::PyTupleObject>()).ob_item).cast(),
                    ffi::PyTuple_GET_SIZE(names) as usize,
                ),
            };
            let (args, values) = objects(stack, positional + names.len()).split_at(positional);
            Self { args, names, values }
        }
    }

    /// Calls the pyo3 method that `find` gives, with `first` before the arguments.
    #[inline(never)]
    fn hand_on(
        self,
        first: &Bound<'py, PyAny>,
        find: fn(Python<'py>) -> PyResult<&'py Bound<'py, PyAny>>,
    ) -> Object {
        let py = first.py();
        let call = || {
            let kwargs = (!self.names.is_empty()).then(|| PyDict::new(py));
            if let Some(kwargs) = &kwargs {
                self.names
                    .iter()
                    .zip(self.values)
                    .try_for_each(|(name, value)| kwargs.set_item(name, value))?;
            }
            let args: smallvec::SmallVec<[_; 8]> =
                std::iter::once(first).chain(self.args).collect();
            find(py)?.call(PyTuple::new(py, args)?, kwargs.as_ref())
        };
        Python::attach(|_| to_interpreter(py, call()))
    }
}

/// A method of a native class, looked up once.
macro_rules! method {
    ($class:ty, $name:literal) => {
        |py| {
            static METHOD: pyo3::sync::PyOnceLock<Py<PyAny>> = pyo3::sync::PyOnceLock::new();
            let find = || py.get_type::<$class>().getattr(intern!(py, $name)).map(Bound::unbind);
            METHOD.get_or_try_init(py, find).map(|method| method.bind(py))
        }
    };
}

/// After a panic the full path runs, where pyo3 turns the next one into an exception.
#[inline(always)]
fn contained<T>(quick: impl FnOnce() -> Option<T>) -> Option<T> {
    catch_unwind(AssertUnwindSafe(quick)).unwrap_or(None)
}

#[inline(always)]
fn deliver(value: Stored) -> Object {
    #[inline(never)]
    fn copy(value: Stored) -> Object {
        Python::attach(|py| to_interpreter(py, value.into_reader(py)))
    }
    value.into_shared().map_or_else(copy, Py::into_ptr)
}

fn to_interpreter(py: Python<'_>, result: PyResult<Bound<'_, PyAny>>) -> Object {
    result.map(Bound::into_ptr).unwrap_or_else(|error| {
        error.restore(py);
        null_mut()
    })
}

/// Adds the vectorcall protocol to the type of `function`, which pyo3 gives only `tp_call`.
pub(crate) fn enable_vectorcall(function: &Bound<'_, Function>) {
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
pub(crate) unsafe extern "C" fn call_function(
    this: Object,
    stack: *const Object,
    count_and_flag: usize,
    names: Object,
) -> Object {
    // SAFETY: by the protocol the GIL is held, and the objects are as `Stack` needs them.
    let (function, stack) = unsafe {
        let positional = ffi::PyVectorcall_NARGS(count_and_flag) as usize;
        let function =
            Borrowed::from_ptr(Python::assume_attached(), this).cast_unchecked::<Function>();
        (function, Stack::new(stack, positional, names))
    };
    let hit = || match function.get().is_async {
        true => None,
        false => function.get().quick_hit(
            function.py(),
            stack.args,
            stack.names.iter().zip(stack.values),
        ),
    };
    contained(hit).map_or_else(|| stack.hand_on(&function, method!(Function, "__call__")), deliver)
}

/// # Safety
///
/// Only the interpreter calls this, as a fastcall method of a subclass of [`BaseCache`].
unsafe extern "C" fn call_get(
    this: Object,
    stack: *const Object,
    count: ffi::Py_ssize_t,
    names: Object,
) -> Object {
    // SAFETY: by the protocol the GIL is held, and the objects are as `Stack` needs them.
    let (cache, stack) = unsafe {
        let cache =
            Borrowed::from_ptr(Python::assume_attached(), this).cast_unchecked::<BaseCache>();
        (cache, Stack::new(stack, count as usize, names))
    };
    let read = || match (stack.args, stack.names) {
        ([key] | [key, _], []) => cache.get().quick_get(key),
        _ => None,
    };
    match contained(read) {
        Some(Ok(value)) => deliver(value),
        Some(Err(_)) => stack
            .args
            .get(1)
            .map_or_else(|| cache.py().None().into_ptr(), |default| default.clone().into_ptr()),
        None => stack.hand_on(&cache, method!(BaseCache, "get")),
    }
}

/// Makes the `get` method of `subclass`.
#[pyfunction]
pub(crate) fn fast_get<'py>(subclass: &Bound<'py, PyType>) -> PyResult<Bound<'py, PyAny>> {
    if !subclass.is_subclass_of::<BaseCache>()? {
        return Err(PyTypeError::new_err("not a cache class"));
    }
    let definition = Box::leak(Box::new(ffi::PyMethodDef {
        ml_name: c"get".as_ptr(),
        ml_meth: ffi::PyMethodDefPointer { PyCFunctionFastWithKeywords: call_get },
        ml_flags: ffi::METH_FASTCALL | ffi::METH_KEYWORDS,
        ml_doc: c"get($self, key, default=None)\n--\n\nThe value of `key`, or `default`.".as_ptr(),
    }));
    // SAFETY: the definition is never freed, and its flags match its function. The descriptor
    // refuses any object that is not an instance of `subclass`.
    unsafe {
        Bound::from_owned_ptr_or_err(
            subclass.py(),
            ffi::PyDescr_NewMethod(subclass.as_type_ptr(), definition),
        )
    }
}
