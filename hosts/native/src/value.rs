use std::sync::Arc;

/// What a cache can hold: a type whose `clone` is quick and runs none of your code.
///
/// A hit clones the value under a shard's read lock, where a slow clone would hold up writers and
/// one that used the cache would deadlock. Put anything else in an [`Arc`], as well as strings and
/// buffers that are large. A plain struct of such fields can opt in: `impl Value for Price {}`.
#[diagnostic::on_unimplemented(
    note = "store `Arc<{Self}>`, or add `impl unstale::Value for {Self} {{}}` if cloning it is cheap"
)]
pub trait Value: Clone + Send + Sync + 'static {}

macro_rules! plain_values {
    ($($plain:ty),*) => {$(impl Value for $plain {})*};
}

plain_values!((), bool, char, f32, f64, String, Box<str>, Vec<u8>, Box<[u8]>);
plain_values!(i8, i16, i32, i64, i128, isize, u8, u16, u32, u64, u128, usize);

impl<T: ?Sized + Send + Sync + 'static> Value for Arc<T> {}
impl<T: ?Sized + Sync> Value for &'static T {}
impl<T: Value> Value for Option<T> {}
impl<A: Value, B: Value> Value for (A, B) {}
impl<A: Value, B: Value, C: Value> Value for (A, B, C) {}
