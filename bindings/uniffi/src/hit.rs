//! A hit in one crossing.
//!
//! An ordinary uniffi method crosses four times: to clone its object, to allocate its string, to
//! call, and to free its result. This function takes and returns only numbers.

use std::ptr::{with_exposed_provenance, with_exposed_provenance_mut};

use crate::Engine;
use crate::error::{RawError, Result, check_open};

const MISS: i32 = -1;

/// Reads the key in the first `key_length` bytes of `buffer`, outside any transaction or loader.
///
/// Returns -1 or the value's length, and writes the value over the key if it fits.
///
/// uniffi cannot export an `unsafe fn`, so this one is private, and its foreign caller is trusted
/// as with any handle: `cache` is the `address` of a `RawCache` that outlives the call, and `buffer`
/// that of `capacity` bytes that nothing else uses meanwhile, with the key among them.
#[uniffi::export]
fn raw_hit(
    cache: i64,
    buffer: i64,
    capacity: i32,
    key_length: i32,
    counts_miss: bool,
) -> Result<i32> {
    let buffer = with_exposed_provenance_mut::<u8>(buffer as usize);
    // SAFETY: the caller keeps the cache, and so its engine, alive.
    let engine = unsafe { &*with_exposed_provenance::<Engine>(cache as usize) };
    // SAFETY: the caller vouches for these bytes, and the slice's last use is before the copy.
    let key = unsafe { std::slice::from_raw_parts(buffer, key_length as usize) };
    let key = str::from_utf8(key).map_err(|_| RawError::Argument("a key must be UTF-8".into()))?;
    match engine.get(key) {
        Ok(value) => {
            if value.len() <= capacity as usize {
                // SAFETY: the value fits, and the caller's buffer cannot overlap a stored value.
                unsafe { buffer.copy_from_nonoverlapping(value.as_ptr(), value.len()) };
            }
            Ok(value.len().try_into().unwrap_or(i32::MAX))
        }
        Err(miss) => {
            // A closed cache has no hits, so a hit need not pay for this.
            check_open(engine)?;
            if counts_miss {
                engine.core().count_miss(miss);
            }
            Ok(MISS)
        }
    }
}
