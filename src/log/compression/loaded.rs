//! A cache of loaded dictionaries, with a limit on their total memory.

use std::sync::{Arc, Weak};

use super::zstd::{Decoder, Encoder};
use crate::base::Result;
use crate::base::units::MIB;
use crate::concurrency::{Guard, Lock, RcuCell};

const BUDGET: u64 = 32 * MIB;

/// Where a dictionary keeps its encoder or its decoder, while that is loaded.
pub type Slot<T> = Arc<RcuCell<T>>;

/// An encoder or a decoder.
pub trait Loadable: Send + Sync + Sized + 'static {
    fn load(dictionary: &[u8]) -> Option<Self>;
    fn memory_bytes(&self) -> u64;
}

impl Loadable for Encoder {
    fn load(dictionary: &[u8]) -> Option<Self> {
        Self::new(dictionary)
    }

    fn memory_bytes(&self) -> u64 {
        self.size() as u64
    }
}

impl Loadable for Decoder {
    fn load(dictionary: &[u8]) -> Option<Self> {
        Self::new(dictionary)
    }

    fn memory_bytes(&self) -> u64 {
        self.size() as u64
    }
}

trait Unload: Send + Sync {
    fn unload(&self, guard: &Guard<'_>);
}

impl<T: Loadable> Unload for RcuCell<T> {
    fn unload(&self, guard: &Guard<'_>) {
        self.set(None, guard);
    }
}

#[derive(Default)]
pub struct Loaded(Lock<Slots>);

#[derive(Default)]
struct Slots {
    /// Each filled slot, with the size of its contents in bytes.
    filled: Vec<(Weak<dyn Unload>, u64)>,
    bytes: u64,
    loads: u64,
}

impl Loaded {
    /// Returns the slot's contents. If the slot is empty, fills it with `load`, and evicts others to stay within the
    /// budget.
    #[inline]
    pub fn get_or_load<'a, T: Loadable>(
        &self,
        slot: &'a Slot<T>,
        guard: &'a Guard<'_>,
        load: impl FnOnce() -> Result<T>,
    ) -> Result<&'a T> {
        match slot.get(guard) {
            Some(loaded) => Ok(loaded),
            None => Ok(self.fill(slot, Arc::new(load()?), guard)),
        }
    }

    #[cold]
    fn fill<'a, T: Loadable>(&self, slot: &'a Slot<T>, value: Arc<T>, guard: &'a Guard<'_>) -> &'a T {
        let mut slots = self.0.lock();
        // Slots change only under the lock, so this loop runs at most twice.
        loop {
            if let Some(loaded) = slot.get(guard) {
                return loaded;
            }
            let bytes = value.memory_bytes();
            while slots.bytes + bytes > BUDGET && !slots.filled.is_empty() {
                slots.unload_one(guard);
            }
            slots.filled.push((Arc::downgrade(slot) as Weak<dyn Unload>, bytes));
            slots.bytes += bytes;
            slots.loads += 1;
            slot.set(Some(value.clone()), guard);
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        self.0.lock().filled.iter().filter(|(slot, _)| slot.strong_count() > 0).map(|(_, bytes)| bytes).sum()
    }
}

impl Slots {
    /// Evicts a random entry. Unlike LRU, this needs no bookkeeping on reads, and a loop over more namespaces than fit
    /// in the cache still gets some hits.
    fn unload_one(&mut self, guard: &Guard<'_>) {
        let random = xxhash_rust::xxh3::xxh3_64(&self.loads.to_le_bytes());
        let (slot, bytes) = self.filled.swap_remove((random % self.filled.len() as u64) as usize);
        self.bytes -= bytes;
        if let Some(slot) = slot.upgrade() {
            slot.unload(guard);
        }
    }
}

#[test]
fn loading_stays_within_the_budget_and_what_was_unloaded_is_loaded_again() {
    struct Large(u64);
    impl Loadable for Large {
        fn load(_: &[u8]) -> Option<Self> {
            None
        }

        fn memory_bytes(&self) -> u64 {
            MIB
        }
    }
    let (rcu, loaded) = (crate::concurrency::Rcu::default(), Loaded::default());
    let slots: Vec<Slot<Large>> = (0..100).map(|_| Slot::default()).collect();
    for (number, slot) in (0..).zip(&slots).chain((0..).zip(&slots)) {
        assert_eq!(loaded.get_or_load(slot, &rcu.pin(), || Ok(Large(number))).unwrap().0, number);
    }
    assert_eq!(slots.iter().filter(|slot| slot.get(&rcu.pin()).is_some()).count() as u64, BUDGET / MIB);
    assert_eq!(loaded.memory_bytes(), BUDGET);
}
