//! The key of a call: a digest of the function's name, then the arguments.
//! It is the same in every process.
//!
//! Each argument is written as a Python literal, so types stay apart and nothing runs together.

use std::io::Write;

use pyo3::prelude::*;
use pyo3::types::{PyBool, PyFloat, PyInt, PyString, PyTuple};
use pyo3::{ffi, intern};
use smallvec::SmallVec;
use unstale::raw::core::limits::MAX_TEXT_BYTES;

use super::shape::Arguments;
use crate::arguments::utf8;
use crate::errors::LimitError;
use crate::imported;

const MAX_TUPLE_DEPTH: usize = 100;

/// How every key of one function starts, from `unstale._call_keys.Names`.
pub(super) struct Prefix {
    /// Padded, since a copy of fixed size needs no call.
    bytes: [u8; 32],
    len: usize,
}

impl Prefix {
    pub(super) fn new(text: &str) -> Option<Self> {
        let mut bytes = [0; 32];
        bytes.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
        Some(Self { bytes, len: text.len() })
    }
}

pub(super) struct Key(SmallVec<[u8; 64]>);

impl Key {
    #[inline(always)]
    pub(super) fn new(prefix: &Prefix) -> Self {
        let mut buffer = [0; 64];
        buffer[..32].copy_from_slice(&prefix.bytes);
        Self(SmallVec::from_buf_and_len(buffer, prefix.len))
    }

    #[inline]
    pub(super) fn as_str(&self) -> &str {
        // SAFETY: only whole strings and ASCII bytes are ever pushed.
        unsafe { std::str::from_utf8_unchecked(&self.0) }
    }

    pub(super) fn push_str(&mut self, text: &str) {
        self.0.extend_from_slice(text.as_bytes());
    }

    /// Adds `text` between `quotes` of them, 0 or 1, and then the comma that follows every item.
    #[inline(always)]
    fn push_item(&mut self, text: &str, quotes: usize) {
        let (start, added) = (self.0.len(), text.len() + 2 * quotes + 1);
        self.0.reserve(added);
        // SAFETY: `reserve` has made room for the `added` bytes, all of which are written here.
        // Without quotes, the text and the comma overwrite them.
        unsafe {
            let end = self.0.as_mut_ptr().add(start);
            end.write(b'\'');
            end.add(quotes).copy_from_nonoverlapping(text.as_ptr(), text.len());
            end.add(quotes + text.len()).write(b'\'');
            end.add(added - 1).write(b',');
            self.0.set_len(start + added);
        }
    }

    /// Adds up to seven digits and their comma with one store, which is the commonest key by far.
    #[inline(always)]
    fn push_small(&mut self, mut number: u32) {
        let (mut packed, mut added) = (u64::from(b','), 1);
        while added == 1 || number > 0 {
            packed = packed << 8 | u64::from(b'0') | u64::from(number % 10);
            (number, added) = (number / 10, added + 1);
        }
        let start = self.0.len();
        self.0.reserve(8);
        // SAFETY: `reserve` has made room for eight bytes, and `added` is at most eight.
        unsafe {
            self.0.as_mut_ptr().add(start).cast::<[u8; 8]>().write(packed.to_le_bytes());
            self.0.set_len(start + added);
        }
    }

    /// Adds an item of one of the commonest types, without running any Python code.
    #[inline(always)]
    pub(super) fn push_simple(&mut self, value: &Bound<'_, PyAny>) -> bool {
        if value.is_exact_instance_of::<PyInt>() {
            let mut overflow = 0;
            // SAFETY: `value` is a live `int`, for which the call cannot fail.
            let number =
                unsafe { ffi::PyLong_AsLongLongAndOverflow(value.as_ptr(), &mut overflow) };
            if overflow != 0 {
                return false;
            }
            match u32::try_from(number) {
                Ok(small @ ..10_000_000) => self.push_small(small),
                _ => self.push_item(itoa::Buffer::new().format(number), 0),
            }
        } else if value.is_exact_instance_of::<PyString>() {
            let Some(text) = utf8(value).filter(|text| is_bare(text)) else { return false };
            self.push_item(text, 1);
        } else if value.is_none() {
            self.push_item("None", 0);
        } else if let Ok(flag) = value.cast_exact::<PyBool>() {
            self.push_item(if flag.is_true() { "True" } else { "False" }, 0);
        } else {
            return false;
        }
        true
    }

    /// Adds an item. Once the key is too long the rest is skipped, since it will be refused.
    pub(super) fn push(&mut self, value: &Bound<'_, PyAny>, depth: usize) -> PyResult<()> {
        let py = value.py();
        if self.0.len() > MAX_TEXT_BYTES || self.push_simple(value) {
            return Ok(());
        } else if let Ok(tuple) = value.cast_exact::<PyTuple>() {
            if depth >= MAX_TUPLE_DEPTH {
                return Err(LimitError::new_err(format!(
                    "an argument nests over {MAX_TUPLE_DEPTH} tuples deep; pass key="
                )));
            }
            self.0.push(b'(');
            tuple.as_slice().iter().try_for_each(|item| self.push(item, depth + 1))?;
            self.0.push(b')');
        } else if let Ok(number) = value.cast_exact::<PyFloat>() {
            write!(self.0, "{:?}", number.value())?;
        } else if value.get_type().is(imported!(py, "uuid", "UUID")?) {
            write!(
                self.0,
                "UUID('{:032x}')",
                value.getattr(intern!(py, "int"))?.extract::<u128>()?
            )?;
        } else {
            let described = imported!(py, "unstale._call_keys", "describe")?.call1((value,))?;
            let (text, parts): (Bound<'_, PyString>, Option<Bound<'_, PyAny>>) =
                described.extract()?;
            self.push_str(&text.to_string_lossy());
            if let Some(parts) = parts {
                return self.push(&parts, depth + 1);
            }
        }
        self.0.push(b',');
        Ok(())
    }

    /// The arguments of `bound` that are not ignored, without its extra keywords.
    pub(super) fn counted<'a, 'py>(
        bound: &'a Arguments<'_, 'py>,
    ) -> impl Iterator<Item = &'a Bound<'py, PyAny>> {
        let named = bound.named.iter().zip(&bound.shape.parameters);
        named
            .filter(|(_, parameter)| !parameter.ignored)
            .filter_map(|(value, _)| *value)
            .chain(bound.extra)
    }

    pub(super) fn push_arguments(&mut self, bound: &Arguments<'_, '_>) -> PyResult<()> {
        Self::counted(bound).try_for_each(|value| self.push(value, 0))?;
        let mut keywords = bound.keywords.clone();
        keywords.retain(|(name, _)| {
            !bound.shape.ignored_keywords.iter().any(|ignored| utf8(name) == Some(ignored))
        });
        keywords.sort_by_key(|(name, _)| utf8(name));
        for (name, value) in keywords {
            self.push_str("**");
            self.push(name, 0)?;
            self.push(value, 0)?;
        }
        Ok(())
    }
}

/// Whether a string is its own literal between single quotes. A long one is never worth the scan.
#[inline]
fn is_bare(text: &str) -> bool {
    text.len() > MAX_TEXT_BYTES
        || !text.bytes().fold(false, |found, byte| found | (byte == b'\'') | (byte == b'\\'))
}
