//! Counts duplicate keys within the input. Keys that are already in the store do not count.
//!
//! The hashes of the keys are partitioned and spilled to disk. At the end, one partition at a time is sorted in memory.

use std::io::{self, Read};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::cli::scratch::ScratchFile;

const PARTITIONS: usize = 256;
const BLOCK_HASHES: usize = 512;
const BLOCK_BYTES: usize = BLOCK_HASHES * size_of::<u64>();

#[derive(Clone, Default)]
struct Partition {
    hashes: Vec<[u8; 8]>,
    /// The file offsets of this partition's spilled blocks.
    block_offsets: Vec<u64>,
}

pub struct Repeats {
    file: ScratchFile,
    length: u64,
    partitions: Vec<Partition>,
}

impl Repeats {
    pub fn new(file: ScratchFile) -> Self {
        Self { file, length: 0, partitions: vec![Partition::default(); PARTITIONS] }
    }

    pub fn add(&mut self, namespace: &str, key: &[u8]) -> io::Result<()> {
        let hash = xxh3_64_with_seed(key, xxh3_64(namespace.as_bytes()));
        let partition = &mut self.partitions[hash as usize % PARTITIONS];
        partition.hashes.push(hash.to_ne_bytes());
        if partition.hashes.len() == BLOCK_HASHES {
            self.file.write_all_at(partition.hashes.as_flattened(), self.length)?;
            partition.hashes.clear();
            partition.block_offsets.push(self.length);
            self.length += BLOCK_BYTES as u64;
        }
        Ok(())
    }

    pub fn count(self) -> io::Result<u64> {
        let mut repeats = 0;
        let mut block = [[0; 8]; BLOCK_HASHES];
        for Partition { mut hashes, block_offsets } in self.partitions {
            let mut rows = hashes.len();
            let mut distinct = 0;
            for offset in block_offsets {
                self.file.reader_from(offset).read_exact(block.as_flattened_mut())?;
                hashes.extend(block);
                rows += BLOCK_HASHES;
                // One key can repeat any number of times, all in this partition. Deduplicate as we go to bound memory.
                if hashes.len() > 2 * distinct + (1 << 16) {
                    distinct = keep_distinct(&mut hashes);
                }
            }
            repeats += (rows - keep_distinct(&mut hashes)) as u64;
        }
        Ok(repeats)
    }
}

fn keep_distinct(hashes: &mut Vec<[u8; 8]>) -> usize {
    hashes.sort_unstable_by_key(|&hash| u64::from_ne_bytes(hash));
    hashes.dedup();
    hashes.len()
}
