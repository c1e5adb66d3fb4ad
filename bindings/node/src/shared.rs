//! Memory that JavaScript sees as a `Float64Array`, so that using it costs no call.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use napi::bindgen_prelude::ToNapiValue;
use napi::sys;

use crate::errors::coded;

/// Words that become an `ArrayBuffer`, which keeps their owner alive.
pub struct Exposed(Box<dyn Fn() -> *const [AtomicU64]>);

impl Exposed {
    pub(crate) fn new<T: 'static>(owner: &Arc<T>, words: fn(&T) -> &[AtomicU64]) -> Self {
        let owner = Arc::clone(owner);
        Self(Box::new(move || words(&owner)))
    }
}

// napi's own external buffers fall back to a copy, which would show no change ever again.
impl ToNapiValue for Exposed {
    unsafe fn to_napi_value(env: sys::napi_env, exposed: Self) -> napi::Result<sys::napi_value> {
        unsafe extern "C" fn release(_: sys::napi_env, _: *mut c_void, exposed: *mut c_void) {
            // SAFETY: this is the box that was leaked below, and Node finalizes a buffer once.
            drop(unsafe { Box::from_raw(exposed.cast::<Exposed>()) });
        }

        let (words, mut buffer) = (exposed.0(), null_mut());
        // SAFETY: the words stay in place while the box holds their owner, which is until
        // `release`. They are atomics, so JavaScript may use them beside Rust's shared references.
        let status = unsafe {
            sys::napi_create_external_arraybuffer(
                env,
                words.cast_mut().cast(),
                words.len() * size_of::<AtomicU64>(),
                Some(release),
                Box::into_raw(Box::new(exposed)).cast(),
                &mut buffer,
            )
        };
        match status {
            sys::Status::napi_ok => Ok(buffer),
            _ => Err(coded("PLATFORM", "this runtime forbids the external buffers that hits need")),
        }
    }
}

/// Numbers that one side leaves for the other, on the JavaScript thread. Word 0 counts them.
pub(crate) struct Tray(Box<[AtomicU64]>);

impl Tray {
    pub(crate) fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self((0..=capacity).map(|_| AtomicU64::new(0)).collect()))
    }

    pub(crate) fn expose(self: &Arc<Self>) -> Exposed {
        Exposed::new(self, |tray| &tray.0)
    }

    fn len(&self) -> usize {
        (read(&self.0[0]) as usize).min(self.0.len() - 1)
    }

    /// Adds as many as fit, and takes no more than that from `numbers`.
    pub(crate) fn extend(&self, numbers: impl IntoIterator<Item = f64>) {
        let mut len = self.len();
        for (word, number) in self.0[1 + len..].iter().zip(numbers) {
            word.store(number.to_bits(), Relaxed);
            len += 1;
        }
        self.0[0].store((len as f64).to_bits(), Relaxed);
    }

    /// Empties it.
    pub(crate) fn take(&self) -> impl Iterator<Item = f64> {
        let numbers = &self.0[1..=self.len()];
        self.0[0].store(0, Relaxed);
        numbers.iter().map(read)
    }
}

fn read(word: &AtomicU64) -> f64 {
    f64::from_bits(word.load(Relaxed))
}
