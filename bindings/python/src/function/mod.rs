//! The object that `Cache.cached` returns.

mod key;
mod shape;

use std::time::Duration;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{PyTraverseError, PyVisit, ffi, intern};
use unstale::raw::core::Changes;

use key::{Key, Prefix};
use shape::{Arguments, Keyword, Shape};

use crate::arguments;
use crate::cache::{BaseCache, Call};
use crate::errors::LimitError;
use crate::read_through::AsyncRead;
use crate::tags::{self, Tags};
use crate::value::Stored;
use crate::{audit, context, fast_calls, imported, orm};

static OPEN_SHAPE: Shape = Shape::OPEN;

/// A function whose results are cached.
#[pyclass(frozen, dict, weakref, module = "unstale._native")]
pub(crate) struct Function {
    pub(crate) vectorcall: ffi::vectorcallfunc,
    cache: Py<BaseCache>,
    function: Py<PyAny>,
    prefix: Prefix,
    shape: Shape,
    plain_arity: Option<usize>,
    /// It has arguments that are not part of its key, such as a session.
    takes_context: bool,
    key: Option<Py<PyAny>>,
    tags_of_call: Option<Py<PyAny>>,
    fixed_tags: Tags,
    ttl: Option<Duration>,
    pub(crate) is_async: bool,
}

/// A call as `tp_call` gets it.
struct Packed<'a, 'py> {
    args: &'a Bound<'py, PyTuple>,
    kwargs: Option<&'a Bound<'py, PyDict>>,
    keywords: Vec<(Bound<'py, PyAny>, Bound<'py, PyAny>)>,
}

impl<'a, 'py> Packed<'a, 'py> {
    fn new(args: &'a Bound<'py, PyTuple>, kwargs: Option<&'a Bound<'py, PyDict>>) -> Self {
        Self {
            args,
            kwargs,
            keywords: kwargs.map(|kwargs| kwargs.iter().collect()).unwrap_or_default(),
        }
    }

    fn keywords(&self) -> impl Iterator<Item = Keyword<'_, 'py>> {
        self.keywords.iter().map(|(name, value)| (name, value))
    }
}

impl Function {
    /// A hit outside any block or loader, on simple arguments. It runs no Python code, and `None`
    /// only means that the full path must decide.
    #[inline(always)]
    pub(crate) fn quick_hit<'a, 'py: 'a>(
        &'a self,
        py: Python<'py>,
        args: &'a [Bound<'py, PyAny>],
        keywords: impl Iterator<Item = Keyword<'a, 'py>>,
    ) -> Option<Stored> {
        let state = self.cache.get().opened()?;
        if self.key.is_some() || !context::is_plain(py) {
            return None;
        }
        let mut key = Key::new(&self.prefix);
        if self.plain_arity == Some(args.len()) && keywords.size_hint().1 == Some(0) {
            for value in args {
                key.push_simple(value).then_some(())?;
            }
        } else if self.takes_context && orm::watches_arguments(py) {
            return None;
        } else {
            self.push_matched(&mut key, py, args, keywords)?;
        }
        state.sampler.pass().then_some(())?;
        state.engine.get(key.as_str()).ok()
    }

    #[inline(never)]
    fn push_matched<'a, 'py: 'a>(
        &'a self,
        key: &mut Key,
        py: Python<'py>,
        args: &'a [Bound<'py, PyAny>],
        keywords: impl Iterator<Item = Keyword<'a, 'py>>,
    ) -> Option<()> {
        let bound = self.shape.bind(py, args, keywords, false)?;
        (bound.keywords.is_empty() && Key::counted(&bound).all(|value| key.push_simple(value)))
            .then_some(())
    }

    fn bind<'a, 'py>(
        &'a self,
        call: &'a Packed<'_, 'py>,
        omit_ignored: bool,
    ) -> PyResult<(Arguments<'a, 'py>, Key)> {
        if self.takes_context {
            orm::enlist_arguments(call.args, call.kwargs)?;
        }
        let (py, args) = (call.args.py(), call.args.as_slice());
        let mut key = Key::new(&self.prefix);
        let bound = match self.shape.bind(py, args, call.keywords(), omit_ignored) {
            Some(bound) => bound,
            None => {
                // This raises, unless another decorator may take other arguments than it declares.
                imported!(py, "unstale._decorator", "check_call")?.call1((
                    &self.function,
                    call.args,
                    call.kwargs,
                ))?;
                key.push_str("*,");
                OPEN_SHAPE.bind(py, args, call.keywords(), false).expect("it takes any call")
            }
        };
        match &self.key {
            Some(key_of_call) => key.push(&bound.pass_to(key_of_call.bind(py))?, 0)?,
            None => key.push_arguments(&bound)?,
        }
        Ok((bound, key))
    }

    fn tags<'py>(&self, py: Python<'py>, bound: &Arguments<'_, 'py>) -> PyResult<Tags> {
        match &self.tags_of_call {
            Some(tags) => tags::dependencies(Some(&bound.pass_to(tags.bind(py))?)),
            None => Ok(self.fixed_tags.clone()),
        }
    }
}

#[pymethods]
impl Function {
    #[staticmethod]
    #[pyo3(signature = (cache, function, *, prefix, shape, key, tags, ttl, is_async))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]
    fn _create<'py>(
        cache: Py<BaseCache>,
        function: Bound<'py, PyAny>,
        prefix: &str,
        shape: Bound<'py, PyAny>,
        key: Option<Py<PyAny>>,
        tags: Option<Bound<'py, PyAny>>,
        ttl: Option<&Bound<'py, PyAny>>,
        is_async: bool,
    ) -> PyResult<Bound<'py, Self>> {
        let (py, shape) = (function.py(), shape.extract::<Shape>()?);
        let this = Self {
            vectorcall: fast_calls::call_function,
            cache,
            function: function.unbind(),
            prefix: Prefix::new(prefix)
                .ok_or_else(|| PyValueError::new_err("the prefix is too long"))?,
            plain_arity: shape.plain_arity(),
            takes_context: key.is_some() || shape.ignores_any(),
            shape,
            key,
            fixed_tags: tags::dependencies(tags.as_ref().filter(|tags| !tags.is_callable()))?,
            tags_of_call: tags.filter(|tags| tags.is_callable()).map(Bound::unbind),
            ttl: arguments::ttl(ttl)?,
            is_async,
        };
        Bound::new(py, this).inspect(fast_calls::enable_vectorcall)
    }

    #[pyo3(signature = (*args, **kwargs))]
    fn __call__<'py>(
        this: &Bound<'py, Self>,
        args: &Bound<'py, PyTuple>,
        kwargs: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, function) = (this.py(), this.get());
        if function.is_async {
            // The cache is read when the coroutine runs, which may be later and in another task.
            return imported!(py, "unstale._async_read", "call_cached")?
                .call1((this, args, kwargs));
        }
        let packed = Packed::new(args, kwargs);
        let (bound, key) = function.bind(&packed, false)?;
        let tags = || function.tags(py, &bound);
        let loader = || {
            if function.takes_context && orm::is_watched() {
                imported!(py, "unstale._orm.notices", "note_arguments")?.call1((args, kwargs))?;
            }
            function.function.bind(py).call(args, kwargs)
        };
        Call::new(function.cache.bind(py), None)?.read_through(
            key.as_str(),
            function.ttl,
            tags,
            loader,
        )
    }

    /// The value of an asynchronous call that is a plain hit, or else its `AsyncRead`.
    fn _start<'py>(
        &self,
        args: &Bound<'py, PyTuple>,
        kwargs: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, packed) = (args.py(), Packed::new(args, kwargs));
        if let Some(value) = self.quick_hit(py, args.as_slice(), packed.keywords()) {
            return value.into_reader(py);
        }
        let (bound, key) = self.bind(&packed, false)?;
        let call = Call::new(self.cache.bind(py), None)?;
        if !call.state.sampler.is_due()
            && let Ok(value) = call.read(key.as_str(), true)?
        {
            call.state.sampler.pass();
            return value.into_reader(py);
        }
        let read = AsyncRead::new(
            self.cache.clone_ref(py),
            None,
            key.as_str().into(),
            self.tags(py, &bound)?,
            self.ttl,
        );
        Ok(Bound::new(py, read)?.into_any())
    }

    /// Invalidates the entry of the call with these arguments. Ignored ones can be left out.
    #[pyo3(signature = (*args, **kwargs))]
    fn invalidate<'py>(
        &self,
        args: &Bound<'py, PyTuple>,
        kwargs: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<()> {
        let mut changes = Changes::new();
        match self.bind(&Packed::new(args, kwargs), true) {
            Ok((_, key)) => changes.push_key(key.as_str()),
            Err(error) if error.is_instance_of::<LimitError>(args.py()) => {
                changes = Changes::everything()
            }
            Err(error) => return Err(error),
        }
        Call::new(self.cache.bind(args.py()), None)?.invalidate(&changes)
    }

    /// `Cache.explain` for the entry of the call with these arguments.
    #[pyo3(signature = (*args, **kwargs))]
    fn explain<'py>(
        &self,
        args: &Bound<'py, PyTuple>,
        kwargs: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        audit::explain(
            args.py(),
            self.cache.get().state()?,
            self.bind(&Packed::new(args, kwargs), true)?.1.as_str(),
        )
    }

    fn __get__<'py>(
        this: Bound<'py, Self>,
        instance: Option<Bound<'py, PyAny>>,
        _owner: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        match instance {
            Some(instance) => {
                imported!(this.py(), "unstale._decorator", "Method")?.call1((this, instance))
            }
            None => Ok(this.into_any()),
        }
    }

    /// Pickled by name, like a function.
    fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        this.getattr(intern!(this.py(), "__qualname__"))
    }

    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        Ok(format!("<cached {}>", self.function.bind(py).repr()?))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.cache)?;
        visit.call(&self.function)?;
        visit.call(&self.key)?;
        visit.call(&self.tags_of_call)?;
        self.shape
            .parameters
            .iter()
            .flat_map(|parameter| &parameter.default)
            .try_for_each(|default| visit.call(default))
    }
}
