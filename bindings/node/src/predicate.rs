//! Predicates stay in JavaScript. A call that may run some is given a judge that knows them by number.

use std::sync::Arc;

use napi::bindgen_prelude::{FnArgs, FromNapiValue, Function};
use napi::sys;
use unstale::raw::core::{Predicate, PredicateFailed};

use crate::slots::Value;

/// Takes a predicate's number and a slot. It answers nothing if the predicate threw.
type Callback<'a> = Function<'a, FnArgs<(f64, u32)>, Option<bool>>;

/// An argument of the running call.
pub struct Judge(sys::napi_env, sys::napi_value);

impl FromNapiValue for Judge {
    unsafe fn from_napi_value(env: sys::napi_env, value: sys::napi_value) -> napi::Result<Self> {
        Ok(Self(env, value))
    }
}

scoped_tls::scoped_thread_local!(static JUDGE: Judge);

pub(crate) fn judged_by<R>(judge: Option<Judge>, call: impl FnOnce() -> R) -> R {
    match judge {
        Some(judge) => JUDGE.set(&judge, call),
        None => call(),
    }
}

/// With no judge, as when a transaction is collected, it fails and so clears the cache.
pub(crate) fn numbered(number: f64) -> Predicate<Value> {
    Arc::new(move |_, value| {
        let ask = |&Judge(env, function): &Judge| {
            // SAFETY: a judge is set only on the thread of the call that it was passed to, and
            // only during that call, which keeps its handle valid.
            let callback = unsafe { Callback::from_napi_value(env, function) };
            callback.ok()?.call((number, value.id).into()).ok()?
        };
        JUDGE.is_set().then(|| JUDGE.with(ask)).flatten().ok_or(PredicateFailed)
    })
}
