//! Objects that C owns. Each is preceded in memory by a pointer to its destructor, so one function can free any of
//! them.

use std::any::Any;
use std::ffi::{c_char, c_void};
use std::mem::offset_of;

use super::guard::guard;
use super::status::HASHKV_OK;
use super::text::c_text;

type Destructor = unsafe fn(*mut Prefix);

/// Aligned for any object, so that the object always starts right after it.
#[repr(C, align(16))]
struct Prefix(Destructor);

#[repr(C)]
struct Allocation<T, B> {
    prefix: Prefix,
    object: T,
    backing: B,
}

/// Passes ownership of `object` to C, which releases it with [`free`].
pub(super) fn give<T>(object: T) -> *mut T {
    give_view((), |()| object)
}

/// Hands C a struct of pointers into `backing`, which stays in place until [`free`].
pub(super) fn give_view<T, B>(backing: B, view: impl FnOnce(&mut B) -> T) -> *mut T {
    unsafe fn destroy<T, B>(prefix: *mut Prefix) {
        // SAFETY: the prefix starts the box that `give_view` leaked with these same types.
        drop(unsafe { Box::from_raw(prefix.cast::<Allocation<T, B>>()) });
    }
    const { assert!(offset_of!(Allocation<T, B>, object) == size_of::<Prefix>()) };

    let allocation = Box::into_raw(Box::<Allocation<T, B>>::new_uninit()).cast::<Allocation<T, B>>();
    // SAFETY: the allocation is fresh, and each field is written before it is used.
    unsafe {
        (&raw mut (*allocation).prefix).write(Prefix(destroy::<T, B>));
        (&raw mut (*allocation).backing).write(backing);
        (&raw mut (*allocation).object).write(view(&mut (*allocation).backing));
        &raw mut (*allocation).object
    }
}

/// # Safety
/// `object` came from [`give`] or [`give_view`], and is not used again.
pub(super) unsafe fn free<T>(object: *const T) {
    // SAFETY: its prefix lies right before it, in the same allocation.
    unsafe {
        let prefix = object.cast::<Prefix>().cast_mut().sub(1);
        let Prefix(destroy) = *prefix;
        destroy(prefix);
    }
}

/// Hands C a report whose strings and arrays live in an [`Arena`].
pub(super) fn give_report<T>(report: impl FnOnce(&mut Arena) -> T) -> *const T {
    give_view(Arena(Vec::new()), report)
}

/// Keeps the strings and arrays of one report alive.
pub(super) struct Arena(Vec<Box<dyn Any>>);

impl Arena {
    pub(super) fn array<T: 'static>(&mut self, elements: Vec<T>) -> *const T {
        let start = elements.as_ptr();
        self.0.push(Box::new(elements));
        start
    }

    /// Builds an array of pointers, so that later versions can add fields to the elements without
    /// breaking the ABI.
    pub(super) fn list<S, T: 'static>(
        &mut self,
        sources: impl IntoIterator<Item = S>,
        convert: impl Fn(&mut Self, S) -> T,
    ) -> *const *const T {
        let elements: Vec<T> = sources.into_iter().map(|source| convert(self, source)).collect();
        let count = elements.len();
        let first = self.array(elements);
        self.array((0..count).map(|index| first.wrapping_add(index)).collect())
    }

    pub(super) fn string(&mut self, text: impl AsRef<[u8]>) -> *const c_char {
        self.array(c_text(text).into_bytes_with_nul()).cast()
    }
}

/// Frees a value, list, report, batch, cursor, feed, reader or writer that the library returned, with all
/// that it points to. It may be called before or after hashkv_close. NULL is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_free(object: *const c_void) {
    guard(|| {
        if !object.is_null() {
            // SAFETY: by the pointer rules in the header, this library allocated it, and it is freed only once.
            unsafe { free(object) };
        }
        Ok(HASHKV_OK)
    });
}
