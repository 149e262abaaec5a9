//! All that outlives a process: files and directories, in the page cache and on the disk.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

use fastrand::Rng;

use super::inode::Inode;
use super::listing::Listing;
use crate::log::names;
use crate::sys::checksum::crc32c;

/// How likely an unsynced change is to survive. The extremes find what an even mix would rarely hit.
const SURVIVAL_ODDS: [f64; 6] = [0.0, 0.2, 0.5, 0.8, 0.95, 1.0];

#[derive(Default)]
pub struct Storage {
    pub inodes: BTreeMap<usize, Inode>,
    pub listings: BTreeMap<PathBuf, Listing>,
}

impl Storage {
    pub fn new_inode(&mut self) -> usize {
        let number = self.inodes.last_key_value().map_or(0, |(last, _)| last + 1);
        self.inodes.insert(number, Inode::synced(Vec::new()));
        number
    }

    pub fn after_kill(&self) -> Self {
        self.with(self.listings.clone(), Inode::after_kill)
    }

    pub fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let odds = |rng: &mut Rng| rng.choice(SURVIVAL_ODDS).unwrap();
        let listings =
            self.listings.iter().map(|(path, listing)| (path.clone(), listing.after_power_cut(odds(rng), rng)));
        self.with(listings.collect(), |inode| inode.after_power_cut(odds(rng), rng))
    }

    fn with(&self, listings: BTreeMap<PathBuf, Listing>, mut copy: impl FnMut(&Inode) -> Inode) -> Self {
        let numbers: BTreeSet<usize> = listings.values().flat_map(Listing::inodes).collect();
        Self { inodes: numbers.into_iter().map(|number| (number, copy(&self.inodes[&number]))).collect(), listings }
    }

    /// Empties the page cache. Returns whether that lost anything, as it can after a failed sync.
    pub fn evict(&mut self) -> bool {
        self.inodes.values_mut().map(Inode::evict).filter(|&has_changed| has_changed).count() > 0
    }

    /// Returns a hash of the files' names and contents, without the control page and the reserve.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for (name, inode) in self.listings.values().flat_map(Listing::names) {
            if ![names::CONTROL, names::RESERVE].contains(&name.as_str()) {
                let bytes = self.inodes[inode].bytes();
                (name, bytes.len(), crc32c([bytes])).hash(&mut hasher);
            }
        }
        hasher.finish()
    }
}
