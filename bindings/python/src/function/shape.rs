//! Matching a call's arguments to a function's parameters, so that every spelling of a call is one.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString, PyTuple};
use smallvec::SmallVec;

#[derive(FromPyObject)]
pub(super) struct Parameter {
    pub(super) name: Py<PyString>,
    /// Empty if it has no default.
    pub(super) default: Vec<Py<PyAny>>,
    pub(super) ignored: bool,
}

/// A signature, from `unstale._decorator.Shape`.
#[derive(FromPyObject)]
pub(super) struct Shape {
    /// Without `*args` and `**kwargs`. The positional ones come first.
    pub(super) parameters: Vec<Parameter>,
    positional: usize,
    positional_only: usize,
    takes_args: bool,
    takes_kwargs: bool,
    /// Ignored names that only `**kwargs` takes.
    pub(super) ignored_keywords: Vec<String>,
}

pub(crate) type Keyword<'a, 'py> = (&'a Bound<'py, PyAny>, &'a Bound<'py, PyAny>);

/// A call's arguments, with the defaults filled in.
pub(super) struct Arguments<'a, 'py> {
    pub(super) shape: &'a Shape,
    /// One for each parameter. Only an ignored one can be missing.
    pub(super) named: SmallVec<[Option<&'a Bound<'py, PyAny>>; 8]>,
    pub(super) extra: &'a [Bound<'py, PyAny>],
    pub(super) keywords: Vec<Keyword<'a, 'py>>,
}

impl Shape {
    /// Takes any call as it is.
    pub(super) const OPEN: Self = Self {
        parameters: Vec::new(),
        positional: 0,
        positional_only: 0,
        takes_args: true,
        takes_kwargs: true,
        ignored_keywords: Vec::new(),
    };

    /// How many arguments a call has that needs no matching and no filtering, if there is one.
    pub(super) fn plain_arity(&self) -> Option<usize> {
        let is_plain = self.positional == self.parameters.len()
            && !self.parameters.iter().any(|each| each.ignored);
        is_plain.then_some(self.positional)
    }

    pub(super) fn ignores_any(&self) -> bool {
        self.parameters.iter().any(|each| each.ignored) || !self.ignored_keywords.is_empty()
    }

    /// `None` if the call does not fit. With `omit_ignored`, it need not give ignored arguments.
    pub(super) fn bind<'a, 'py>(
        &'a self,
        py: Python<'py>,
        args: &'a [Bound<'py, PyAny>],
        keywords: impl Iterator<Item = Keyword<'a, 'py>>,
        omit_ignored: bool,
    ) -> Option<Arguments<'a, 'py>> {
        let (given, extra) = args.split_at(args.len().min(self.positional));
        let mut bound = Arguments {
            shape: self,
            named: given.iter().map(Some).collect(),
            extra,
            keywords: Vec::new(),
        };
        bound.named.resize(self.parameters.len(), None);
        for (name, value) in keywords {
            match self.position_of(name) {
                Some(position) if bound.named[position].replace(value).is_some() => return None,
                Some(_) => {}
                None => bound.keywords.push((name, value)),
            }
        }
        for (slot, parameter) in bound.named.iter_mut().zip(&self.parameters) {
            *slot = slot.or_else(|| parameter.default.first().map(|default| default.bind(py)));
            if slot.is_none() && !(omit_ignored && parameter.ignored) {
                return None;
            }
        }
        ((self.takes_args || extra.is_empty()) && (self.takes_kwargs || bound.keywords.is_empty()))
            .then_some(bound)
    }

    fn position_of(&self, name: &Bound<'_, PyAny>) -> Option<usize> {
        let names = || {
            self.parameters
                .iter()
                .map(|parameter| parameter.name.bind(name.py()))
                .enumerate()
                .skip(self.positional_only)
        };
        // Names in source code are interned, so comparing the text is rarely needed.
        let found = names().find(|(_, known)| known.is(name)).or_else(|| {
            let text = name.cast::<PyString>().ok()?.to_str().ok()?;
            names().find(|(_, known)| **known == text)
        });
        found.map(|(position, _)| position)
    }
}

impl<'py> Arguments<'_, 'py> {
    /// Calls `tags=` or `key=`, by position as far as possible so that its names need not match.
    pub(super) fn pass_to(&self, callable: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let (py, positional) = (callable.py(), self.shape.positional);
        let none = py.None().into_bound(py);
        let named = self.named.iter().map(|value| value.unwrap_or(&none));
        let args: SmallVec<[_; 8]> = named.clone().take(positional).chain(self.extra).collect();
        let names = self.shape.parameters.iter().map(|parameter| parameter.name.bind(py).as_any());
        let mut kwargs = None;
        for (name, value) in names.zip(named).skip(positional).chain(self.keywords.iter().copied())
        {
            kwargs.get_or_insert_with(|| PyDict::new(py)).set_item(name, value)?;
        }
        callable.call(PyTuple::new(py, args)?, kwargs.as_ref())
    }
}
