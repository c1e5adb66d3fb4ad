//! A hit in one crossing.
//!
//! An ordinary uniffi method crosses four times: to clone its object, to allocate its string, to
//! call, and to free its result. This function takes one number and returns one, since JNA also
//! charges for each argument.

use std::ptr::{with_exposed_provenance, with_exposed_provenance_mut};

use crate::Engine;
use crate::error::{RawError, Result, check_open};

const MISS: i32 = -1;

/// The start of a request, in the machine's byte order. Its buffer follows.
#[repr(C)]
struct Header {
    /// The `address` of a `RawCache`.
    cache: i64,
    /// The bytes in the buffer.
    capacity: i64,
    /// How many of them are the key.
    key_length: i64,
    counts_miss: i64,
}

/// Reads the key of the request at this address, outside any transaction or loader.
///
/// Returns -1 or the value's length, and writes the value over the key if it fits.
///
/// uniffi cannot export an `unsafe fn`, so this one is private, and its foreign caller is trusted
/// as with any handle: the header is true, its cache outlives the call, and nothing else uses the
/// request meanwhile.
#[uniffi::export]
fn raw_hit(request: i64) -> Result<i32> {
    let header = with_exposed_provenance_mut::<Header>(request as usize);
    // SAFETY: the caller has written a header there, and any bits are valid in it.
    let Header { cache, capacity, key_length, counts_miss } = unsafe { header.read_unaligned() };
    let buffer = header.wrapping_add(1).cast::<u8>();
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
            if counts_miss != 0 {
                engine.core().count_miss(miss);
            }
            Ok(MISS)
        }
    }
}
