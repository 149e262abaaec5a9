//! Read-copy-update: readers take no lock, and a replaced value is freed when its last reader has left.
//!
//! The usual epoch crates register threads process-wide and free garbage whenever they like. A store needs its
//! mappings gone at close and a fresh start after a fork, so each open store has one small [`Rcu`] of its own.
//!
//! Safety argument: a reader raises a counter and then loads a pointer; a writer swaps the pointer and then reads
//! the counters. All four are sequentially consistent, so a counter seen at zero after the swap has no reader that
//! can still reach the old value. Garbage is freed once every counter has been seen at zero.

use std::cell::Cell;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize};
use std::time::{Duration, Instant};

use super::{Lock, Padded, Signal, sleep};

const STRIPES: usize = 32;
const WRONG_GUARD: &str = "the guard belongs to another store";

#[derive(Default)]
pub struct Rcu {
    /// Selects which counter of each pair new readers increment. Flipping it lets the other counters drain to zero.
    phase: Padded<AtomicUsize>,
    readers: [Padded<[AtomicU32; 2]>; STRIPES],
    garbage: Lock<Garbage>,
    /// Raised when a value is replaced. The listener calls [`Rcu::collect`]. If there is no listener, the thread that
    /// replaced the value calls it.
    pub has_garbage: Signal,
}

#[derive(Default)]
struct Garbage {
    /// Oldest first.
    values: VecDeque<Arc<dyn Send + Sync>>,
    /// For each phase, how many of `values` were already queued when that phase was last seen to have no readers.
    drained: [usize; 2],
}

/// While this lives, nothing loaded from a cell of its [`Rcu`] is freed.
pub struct Guard<'a> {
    rcu: &'a Rcu,
    counter: &'a AtomicU32,
}

impl Rcu {
    #[inline]
    pub fn pin(&self) -> Guard<'_> {
        let counter = &self.readers[thread_number() % STRIPES][self.phase.load(Relaxed) % 2];
        counter.fetch_add(1, SeqCst);
        Guard { rcu: self, counter }
    }

    /// Frees what no reader can reach any more, without waiting. Returns whether that was everything.
    pub fn collect(&self) -> bool {
        let mut garbage = self.garbage.lock();
        if garbage.values.is_empty() {
            return true;
        }
        let drained = [0, 1].map(|phase| self.readers.iter().all(|pair| pair[phase].load(SeqCst) == 0));
        let next_phase = (self.phase.load(Relaxed) + 1) % 2;
        if drained[next_phase] {
            self.phase.store(next_phase, Relaxed);
        }
        let Garbage { values, drained: counts } = &mut *garbage;
        for phase in 0..2 {
            if drained[phase] {
                counts[phase] = values.len();
            }
        }
        let unreachable: Vec<_> = values.drain(..counts[0].min(counts[1])).collect();
        counts.iter_mut().for_each(|count| *count -= unreachable.len());
        let nothing_left = values.is_empty();
        drop(garbage);
        drop(unreachable);
        nothing_left
    }

    /// Like `collect`, but waits for readers to finish. The wait is bounded, because this thread may itself be a
    /// reader.
    pub fn collect_within(&self, patience: Duration) {
        let deadline = Instant::now() + patience;
        while !self.collect() && Instant::now() < deadline {
            sleep(Duration::from_micros(100));
        }
    }

    fn retire(&self, value: Arc<dyn Send + Sync>) {
        self.garbage.lock().values.push_back(value);
        // Prefer to free in the background. Freeing may unmap memory and files, which is slow, and the caller usually
        // holds a lock that writers need.
        if self.has_garbage.has_listener() {
            self.has_garbage.raise();
        } else {
            self.collect();
        }
    }
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.counter.fetch_sub(1, Release);
    }
}

/// A nonzero number that no other thread of the process has.
#[inline]
pub fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: Cell<usize> = const { Cell::new(0) });
    NUMBER.with(|number| {
        if number.get() == 0 {
            number.set(THREADS.fetch_add(1, Relaxed) + 1);
        }
        number.get()
    })
}

/// An `Option<Arc<T>>` that is read without a lock.
///
/// The first value that is set ties the cell to one [`Rcu`]. Using it with a guard of another one panics, because that
/// guard would not keep the value alive.
pub struct RcuCell<T> {
    value: AtomicPtr<T>,
    /// Only compared, never dereferenced. It is set before the first value.
    owner: AtomicPtr<Rcu>,
    owns: PhantomData<Arc<T>>,
}

impl<T> Default for RcuCell<T> {
    fn default() -> Self {
        Self { value: AtomicPtr::default(), owner: AtomicPtr::default(), owns: PhantomData }
    }
}

impl<T: Send + Sync + 'static> RcuCell<T> {
    /// Returns a pointer from `Arc::into_raw`, whose reference is not dropped while the guard lives.
    #[inline]
    fn load(&self, guard: &Guard<'_>) -> Option<NonNull<T>> {
        let value = NonNull::new(self.value.load(SeqCst))?;
        assert!(ptr::eq(self.owner.load(Relaxed), guard.rcu), "{WRONG_GUARD}");
        Some(value)
    }

    #[inline]
    pub fn get<'a>(&'a self, guard: &'a Guard<'_>) -> Option<&'a T> {
        // SAFETY: the value lives as long as the guard, which the result borrows.
        self.load(guard).map(|value| unsafe { value.as_ref() })
    }

    /// Returns a reference-counted pointer to the value, which may outlive the guard.
    pub fn get_owned(&self, guard: &Guard<'_>) -> Option<Arc<T>> {
        let value = self.load(guard)?.as_ptr();
        // SAFETY: the guard keeps the cell's reference alive, and the new `Arc` gets a count of its own.
        unsafe {
            Arc::increment_strong_count(value);
            Some(Arc::from_raw(value))
        }
    }

    pub fn set(&self, value: Option<Arc<T>>, guard: &Guard<'_>) {
        let rcu = ptr::from_ref(guard.rcu).cast_mut();
        if let Err(owner) = self.owner.compare_exchange(ptr::null_mut(), rcu, SeqCst, SeqCst) {
            assert!(owner == rcu, "{WRONG_GUARD}");
        }
        let old = self.value.swap(value.map_or(ptr::null_mut(), |value| Arc::into_raw(value).cast_mut()), SeqCst);
        if !old.is_null() {
            // SAFETY: the swap handed us the cell's reference.
            guard.rcu.retire(unsafe { Arc::from_raw(old) });
        }
    }
}

impl<T> Drop for RcuCell<T> {
    fn drop(&mut self) {
        let value = *self.value.get_mut();
        if !value.is_null() {
            // SAFETY: the cell owns this reference, and whatever `get` returned borrowed the cell.
            drop(unsafe { Arc::from_raw(value) });
        }
    }
}

#[test]
fn a_replaced_value_outlives_its_readers_and_no_more() {
    let (rcu, cell, first) = (Rcu::default(), RcuCell::default(), Arc::new(1));
    cell.set(Some(first.clone()), &rcu.pin());
    let early_reader = rcu.pin();
    cell.set(Some(Arc::new(2)), &rcu.pin());
    let late_reader = rcu.pin();
    assert!(!rcu.collect());
    assert_eq!(Arc::strong_count(&first), 2);
    drop(early_reader);
    assert!(rcu.collect());
    assert_eq!((Arc::strong_count(&first), cell.get(&late_reader)), (1, Some(&2)));
}

#[test]
#[should_panic(expected = "the guard belongs to another store")]
fn a_guard_of_another_rcu_cannot_read_the_cell() {
    let (own, other, cell) = (Rcu::default(), Rcu::default(), RcuCell::default());
    cell.set(Some(Arc::new(1)), &own.pin());
    cell.get(&other.pin());
}
