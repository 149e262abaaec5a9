//! Tests that need the engine's internals: its tuning, its clock, or a simulated disk.

mod bad_disks;
mod checkpoints;
mod clocks;
#[cfg(feature = "compression")]
mod compression;
mod consumer;
mod contents;
mod crashes;
mod damage;
#[path = "../../tests/concurrency/common/draw.rs"]
mod draw;
#[cfg(feature = "encryption")]
mod encryption;
mod eviction;
mod fixture;
mod forgery;
mod full_disk;
mod idle;
mod lookups;
mod model;
mod order;
mod pages;
mod preparing;
mod recovery;
mod shared_index;
mod sim;
mod surroundings;
mod throttle;

/// Returns the seeds of a property test: `0..count` by default. `HASHKV_SEED` selects one seed, and `HASHKV_SOAK`
/// multiplies the count.
fn seeds(count: u64) -> std::ops::Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let count = count * number("HASHKV_SOAK").unwrap_or(1);
    match number("HASHKV_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..count,
    }
}

/// Prints the seed if the test panics before this is dropped.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("failed with HASHKV_SEED={}", self.0);
        }
    }
}

#[test]
fn the_random_options_cover_every_option() {
    let error = "unknown=1".parse::<crate::base::Options>().unwrap_err().to_string();
    let names = error.split_once("the options are ").unwrap().1.replace(" and ", ", ");
    // The first two say which role a handle has. A key must stay the same for a whole run, so each run chooses it.
    let mut names: Vec<&str> =
        names.split(", ").filter(|name| !["create", "read_only", "key_file"].contains(name)).collect();
    let mut drawn = draw::OPTIONS.map(|(name, _)| name);
    names.sort_unstable();
    drawn.sort_unstable();
    assert_eq!(names, drawn);
}
