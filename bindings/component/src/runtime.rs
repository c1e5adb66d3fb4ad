//! What the standard library would supply.

use core::alloc::Layout;
use core::arch::wasm32::unreachable;

#[global_allocator]
static ALLOCATOR: talc::wasm::WasmDynamicTalc = talc::wasm::new_wasm_dynamic_allocator();

/// A panic, in practice a failed allocation, is a trap. The host starts a new instance.
#[panic_handler]
fn trap(_: &core::panic::PanicInfo<'_>) -> ! {
    unreachable()
}

/// Makes room for a call's arguments. The bindings later free it as a `Vec` or `String`.
///
/// # Safety
///
/// As the canonical ABI requires, `align` is a power of two, and `old` is a block of `old_size`
/// bytes from an earlier call unless that size is zero.
#[unsafe(no_mangle)]
unsafe extern "C" fn cabi_realloc(
    old: *mut u8,
    old_size: usize,
    align: usize,
    new_size: usize,
) -> *mut u8 {
    let layout = |size| Layout::from_size_align(size, align).unwrap_or_else(|_| unreachable());
    let new = layout(new_size);
    // SAFETY: no size that reaches the allocator is zero, and the caller vouches for `old`.
    let block = unsafe {
        match (old_size, new_size) {
            (0, 0) => new.dangling_ptr().as_ptr(),
            (0, _) => alloc::alloc::alloc(new),
            (_, 0) => {
                alloc::alloc::dealloc(old, layout(old_size));
                new.dangling_ptr().as_ptr()
            }
            _ => alloc::alloc::realloc(old, layout(old_size), new_size),
        }
    };
    if block.is_null() { unreachable() } else { block }
}
