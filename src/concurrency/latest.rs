//! A value that is replaced very rarely, and read with one load.

use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::Lock;

/// Earlier values are kept until this is dropped, so a reader needs no guard.
pub struct Latest<T> {
    current: AtomicPtr<T>,
    all: Lock<Vec<Arc<T>>>,
}

impl<T> Default for Latest<T> {
    fn default() -> Self {
        Self { current: AtomicPtr::default(), all: Lock::default() }
    }
}

impl<T> Latest<T> {
    #[inline]
    pub fn get(&self) -> Option<&T> {
        // SAFETY: the pointer is null or into an `Arc` that `all` keeps for as long as `self` lives.
        unsafe { self.current.load(Acquire).as_ref() }
    }

    pub fn set(&self, value: Option<Arc<T>>) {
        let mut all = self.all.lock();
        self.current.store(value.as_ref().map_or(std::ptr::null(), Arc::as_ptr).cast_mut(), Release);
        all.extend(value);
    }
}
