//! Runs the fuzz targets on seeded input, and checks the size of their allocations.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use fastrand::Rng;

use super::fixture::scratch;
use super::{Seed, seeds};
use crate::fuzzing::{self, Forge};
use crate::state::checkpoint::{Directory, SavedKeyspace, SavedShard};

/// No allocation should reach this size, because the forged files are only a few kilobytes long.
const ALLOCATION_LIMIT: usize = 4 << 20;

thread_local!(static LARGEST_REQUEST: Cell<usize> = const { Cell::new(0) });

struct TrackingAllocator;

#[global_allocator]
static ALLOCATOR: TrackingAllocator = TrackingAllocator;

fn record_allocation(size: usize) {
    LARGEST_REQUEST.set(LARGEST_REQUEST.get().max(size));
}

// SAFETY: every call goes to the system's allocator as it is.
unsafe impl GlobalAlloc for TrackingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        record_allocation(layout.size());
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        record_allocation(size);
        // SAFETY: as above.
        unsafe { System.realloc(memory, layout, size) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(memory, layout) }
    }
}

fn run(target: fn(&[u8], &mut Forge), input: &[u8]) {
    LARGEST_REQUEST.set(0);
    let scratch = scratch();
    target(input, &mut Forge::new(scratch.path().join("forge")));
    assert!(LARGEST_REQUEST.get() < ALLOCATION_LIMIT, "input {input:?} asked for {} bytes", LARGEST_REQUEST.get());
}

/// Runs the target on short random inputs, in which many bytes are 0xff so that varints become long.
fn run_seeded(target: fn(&[u8], &mut Forge)) {
    for seed in seeds(300) {
        let _seed = Seed(seed);
        let mut rng = Rng::with_seed(seed);
        let input: Vec<u8> =
            (0..rng.usize(..14)).map(|_| [0, 1, 0xff, rng.u8(..), rng.u8(..)][rng.usize(..5)]).collect();
        run(target, &input);
    }
}

#[test]
fn forged_records() {
    run_seeded(fuzzing::records);
}

#[test]
fn forged_hints() {
    run_seeded(fuzzing::hints);
}

#[test]
fn a_forged_checkpoint() {
    run_seeded(fuzzing::checkpoint);
}

#[test]
fn a_forged_order() {
    run_seeded(|input, _| fuzzing::order(input));
}

#[test]
fn a_forged_manifest() {
    run_seeded(fuzzing::manifest);
}

#[test]
#[cfg(feature = "compression")]
fn forged_compressed_values_and_dictionaries() {
    run_seeded(fuzzing::compression);
}

#[test]
#[cfg(all(feature = "compression", feature = "encryption"))]
fn a_forged_encrypted_store() {
    run_seeded(fuzzing::encryption);
}

#[test]
fn a_huge_number_in_any_place_allocates_nothing_large() {
    let varints: [&[u8]; 3] = [&[0xff, 0xff, 0x7f], &[0xff, 0xff, 0xff, 0xff, 0x07], &[0xff; 9]];
    for target in [fuzzing::hints, fuzzing::checkpoint, fuzzing::manifest] {
        for (place, varint) in (0..200).flat_map(|place| varints.map(|varint| (place, varint))) {
            let last: &[u8] = if varint.len() == 9 { &[1] } else { &[] };
            run(target, &[&[0x80, place], varint, last].concat());
        }
    }
}

#[test]
fn a_checkpoint_cannot_claim_more_keys_than_its_table_has_bytes() {
    let is_accepted = |keys| {
        let shards = vec![SavedShard { shard: 0, keys, offset: 64, bytes: 64, checksum: 0 }];
        let keyspaces = vec![SavedKeyspace { id: 0, live_by_slot: Vec::new(), shards }];
        Directory::decode(&Directory { segments: Vec::new(), keyspaces, blobs: Vec::new() }.encode(), 128).is_some()
    };
    assert_eq!([6, 1 << 21].map(is_accepted), [true, false]);
}

#[test]
fn the_maximum_expiry_time_in_the_manifest_causes_no_overflow() {
    let edits = (24..32).flat_map(|place| [place, 0, 0xff]);
    run(fuzzing::manifest, &[0].into_iter().chain(edits).collect::<Vec<_>>());
}

#[test]
fn arbitrary_option_text_is_rejected_or_round_trips() {
    let words =
        ["sync", "segment_size", "=", ",", " ", ".", "0", "1", "4", "9999999999", "e", "-", "kib", "ms", "µs", "off"];
    for seed in seeds(3_000) {
        let _seed = Seed(seed);
        let mut rng = Rng::with_seed(seed);
        let text: String = (0..rng.usize(..7)).map(|_| rng.choice(words).unwrap()).collect();
        fuzzing::options(text.as_bytes());
    }
}
