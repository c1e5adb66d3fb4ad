//! Value isolation: changing a value that was put or got never changes what another reader gets.
//!
//! How to copy a value is decided once, when it is stored.

use foldhash::HashMap;
use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyBytes, PyDict, PyFloat, PyFrozenSet, PyInt, PyList, PySet, PyString, PyTuple,
};

use crate::{imported, orm};

/// Deeper values are left to `copy.deepcopy`, which guards its own recursion.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Copying {
    /// Deeply immutable, or the cache does not copy.
    Shared,
    /// A tree of dicts, lists and sets over immutable values.
    Plain,
    /// The same, with some of them inside tuples.
    ThroughTuples,
    /// Anything else.
    Deep,
}

/// A value that nothing outside the cache can change.
pub(crate) struct Stored {
    pub(crate) object: Py<PyAny>,
    copying: Copying,
}

impl Clone for Stored {
    #[inline]
    fn clone(&self) -> Self {
        // SAFETY: the core clones a value only to return it or to show it to a predicate. This crate
        // makes those calls with the GIL held, and a feed's thread makes neither.
        let py = unsafe { Python::assume_attached() };
        Self { object: self.object.clone_ref(py), copying: self.copying }
    }
}

impl Stored {
    pub(crate) fn new(value: &Bound<'_, PyAny>, copy: bool) -> PyResult<Self> {
        let shared = || Self { object: value.clone().unbind(), copying: Copying::Shared };
        if is_scalar(value) || !(copy || orm::is_watched()) {
            return Ok(shared());
        }
        let mut walk = Walk::default();
        let capture = walk.capture(value, 0)?;
        if matches!(capture, Capture::Other) && orm::is_watched() {
            let frozen = imported!(value.py(), "unstale._orm.values", "freeze")?.call1((value,))?;
            if !frozen.is_none() {
                return Ok(Self { object: frozen.unbind(), copying: Copying::Deep });
            }
        }
        let (object, copying) = match capture {
            _ if !copy => return Ok(shared()),
            Capture::Immutable => (value.clone(), Copying::Shared),
            Capture::Copied(copy) if !walk.has_mutable_in_tuple => (copy, Copying::Plain),
            Capture::Copied(copy) => (copy, Copying::ThroughTuples),
            Capture::Other => (
                imported!(value.py(), "unstale._values", "private_copy")?.call1((value,))?,
                Copying::Deep,
            ),
        };
        Ok(Self { object: object.unbind(), copying })
    }

    /// The object itself, if readers share it.
    #[inline]
    pub(crate) fn into_shared(self) -> Result<Py<PyAny>, Self> {
        if self.copying == Copying::Shared { Ok(self.object) } else { Err(self) }
    }

    /// What a reader gets.
    #[inline]
    pub(crate) fn into_reader(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        self.into_shared().map_or_else(|stored| stored.copy(py), |object| Ok(object.into_bound(py)))
    }

    fn copy(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        let object = self.object.into_bound(py);
        if self.copying == Copying::Deep {
            return imported!(py, "copy", "deepcopy")?.call1((object,));
        }
        Ok(copy_plain(&object, self.copying == Copying::ThroughTuples)?.unwrap_or(object))
    }
}

#[inline]
fn is_scalar(value: &Bound<'_, PyAny>) -> bool {
    value.is_exact_instance_of::<PyString>()
        || value.is_exact_instance_of::<PyInt>()
        || value.is_none()
        || value.is_exact_instance_of::<PyFloat>()
        || value.is_exact_instance_of::<PyBool>()
        || value.is_exact_instance_of::<PyBytes>()
}

/// A copy of a tree that [`Walk`] captured, or `None` if this part of it needs none.
fn copy_plain<'py>(
    value: &Bound<'py, PyAny>,
    through_tuples: bool,
) -> PyResult<Option<Bound<'py, PyAny>>> {
    let copy = if let Ok(dict) = value.cast_exact::<PyDict>() {
        let copy = dict.copy()?;
        for (key, item) in dict {
            if let Some(item) = copy_plain(&item, through_tuples)? {
                copy.set_item(key, item)?;
            }
        }
        copy.into_any()
    } else if let Ok(list) = value.cast_exact::<PyList>() {
        let copy = list.get_slice(0, list.len());
        for (position, item) in list.iter().enumerate() {
            if let Some(item) = copy_plain(&item, through_tuples)? {
                copy.set_item(position, item)?;
            }
        }
        copy.into_any()
    } else if value.is_exact_instance_of::<PySet>() {
        value.call_method0(pyo3::intern!(value.py(), "copy"))?
    } else if through_tuples && let Ok(tuple) = value.cast_exact::<PyTuple>() {
        let items = tuple.iter().map(|item| Ok(copy_plain(&item, true)?.unwrap_or(item)));
        PyTuple::new(value.py(), items.collect::<PyResult<Vec<_>>>()?)?.into_any()
    } else {
        return Ok(None);
    };
    Ok(Some(copy))
}

enum Capture<'py> {
    Immutable,
    Copied(Bound<'py, PyAny>),
    /// It needs `deepcopy`: it has another type, a cycle, or a mutable part that occurs twice.
    Other,
}

/// Classifies and copies a value in one pass. It iterates over its own copies only, so another
/// thread that changes the value cannot disturb it.
#[derive(Default)]
struct Walk<'py> {
    /// Each container so far by address, kept alive, and whether it proved immutable.
    seen: HashMap<usize, (Bound<'py, PyAny>, bool)>,
    has_mutable_in_tuple: bool,
}

impl<'py> Walk<'py> {
    fn capture(&mut self, value: &Bound<'py, PyAny>, depth: usize) -> PyResult<Capture<'py>> {
        if is_scalar(value) {
            return Ok(Capture::Immutable);
        } else if depth > MAX_DEPTH {
            return Ok(Capture::Other);
        } else if depth == 0 {
            // A cycle through the root is found one turn later, and a flat value needs no map.
            return self.capture_container(value, 1);
        } else if imported!(value.py(), "unstale._values", "IMMUTABLE_TYPES")?
            .contains(value.get_type())?
        {
            return Ok(Capture::Immutable);
        }
        let address = value.as_ptr() as usize;
        if let Some(&(_, is_immutable)) = self.seen.get(&address) {
            return Ok(if is_immutable { Capture::Immutable } else { Capture::Other });
        }
        self.seen.insert(address, (value.clone(), false));
        let capture = self.capture_container(value, depth + 1)?;
        if let Capture::Immutable = capture {
            self.seen.insert(address, (value.clone(), true));
        }
        Ok(capture)
    }

    fn capture_container(
        &mut self,
        value: &Bound<'py, PyAny>,
        depth: usize,
    ) -> PyResult<Capture<'py>> {
        let py = value.py();
        if let Ok(dict) = value.cast_exact::<PyDict>() {
            let copy = dict.copy()?;
            for (key, item) in &copy {
                match (self.capture(&key, depth)?, self.capture(&item, depth)?) {
                    (Capture::Immutable, Capture::Immutable) => {}
                    (Capture::Immutable, Capture::Copied(item)) => copy.set_item(key, item)?,
                    _ => return Ok(Capture::Other),
                }
            }
            Ok(Capture::Copied(copy.into_any()))
        } else if let Ok(list) = value.cast_exact::<PyList>() {
            let copy = list.get_slice(0, list.len());
            Ok(self
                .capture_items(&copy, depth)?
                .map_or(Capture::Other, |_| Capture::Copied(copy.into_any())))
        } else if let Ok(tuple) = value.cast_exact::<PyTuple>() {
            let items = tuple.to_list();
            Ok(match self.capture_items(&items, depth)? {
                None => Capture::Other,
                Some(0) => Capture::Immutable,
                Some(_) => {
                    self.has_mutable_in_tuple = true;
                    Capture::Copied(items.to_tuple().into_any())
                }
            })
        } else if value.is_exact_instance_of::<PySet>() {
            let copy = value.call_method0(pyo3::intern!(py, "copy"))?;
            Ok(if self.all_immutable(&copy, depth)? {
                Capture::Copied(copy)
            } else {
                Capture::Other
            })
        } else {
            let parts = match value.is_exact_instance_of::<PyFrozenSet>() {
                true => value.clone(),
                false => imported!(py, "unstale._values", "frozen_parts")?.call1((value,))?,
            };
            let is_immutable = !parts.is_none() && self.all_immutable(&parts, depth)?;
            Ok(if is_immutable { Capture::Immutable } else { Capture::Other })
        }
    }

    /// Replaces the list's mutable items with copies and counts them. `None` if one cannot be.
    fn capture_items(
        &mut self,
        items: &Bound<'py, PyList>,
        depth: usize,
    ) -> PyResult<Option<usize>> {
        let mut copied = 0;
        for (position, item) in items.iter().enumerate() {
            match self.capture(&item, depth)? {
                Capture::Immutable => {}
                Capture::Copied(item) => {
                    items.set_item(position, item)?;
                    copied += 1;
                }
                Capture::Other => return Ok(None),
            }
        }
        Ok(Some(copied))
    }

    fn all_immutable(&mut self, parts: &Bound<'py, PyAny>, depth: usize) -> PyResult<bool> {
        for part in parts.try_iter()? {
            if !matches!(self.capture(&part?, depth)?, Capture::Immutable) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
