//! An access trace: the sequence of keys that were requested from a real cache.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

pub struct Trace {
    pub name: String,
    /// Ids from `0..keys`, numbered as they first appear.
    pub accesses: Vec<u32>,
    pub keys: u64,
}

impl Trace {
    /// Reads big-endian 32-bit keys, through `xz` if the file is compressed with it.
    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        if bytes.starts_with(b"\xfd7zXZ\0") {
            let mut xz = Command::new("xz");
            let output = xz.args(["--decompress", "--stdout", "--"]).arg(path).stderr(Stdio::inherit()).output();
            let output = output.context("cannot run xz")?;
            ensure!(output.status.success(), "xz cannot unpack {}", path.display());
            bytes = output.stdout;
        }
        let (words, rest) = bytes.as_chunks();
        ensure!(!words.is_empty() && rest.is_empty(), "{} is not a list of 32-bit keys", path.display());
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        let name = file.trim_end_matches(".xz").trim_end_matches(".trace");
        Ok(Self::new(name, words.iter().map(|word| u32::from_be_bytes(*word))))
    }

    fn new(name: &str, keys: impl IntoIterator<Item = u32>) -> Self {
        let mut ids = HashMap::new();
        let number = |key| {
            let next = ids.len() as u32;
            *ids.entry(key).or_insert(next)
        };
        let accesses = keys.into_iter().map(number).collect();
        Self { name: name.to_owned(), accesses, keys: ids.len() as u64 }
    }

    /// The share of hits in a cache of `capacity` keys that always evicts the least recently used.
    pub fn lru_hit_rate(&self, capacity: u64) -> f64 {
        let mut last_use = vec![None; self.keys as usize];
        let mut hits = 0_u64;
        let mut cached = 0;
        let mut oldest = 0;
        for (now, &id) in self.accesses.iter().enumerate() {
            match last_use[id as usize].replace(now) {
                Some(_) => hits += 1,
                None => cached += 1,
            }
            // The trace serves as the LRU queue: evict the key of the earliest access that is still that key's latest.
            while cached > capacity {
                let last = &mut last_use[self.accesses[oldest] as usize];
                if *last == Some(oldest) {
                    *last = None;
                    cached -= 1;
                }
                oldest += 1;
            }
        }
        hits as f64 / self.accesses.len() as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lru_evicts_the_least_recently_used_key() {
        let trace = Trace::new("", [7, 8, 7, 9, 7, 8, 9, 9]);
        assert_eq!([0, 1, 2, 3].map(|capacity| trace.lru_hit_rate(capacity) * 8.0), [0.0, 1.0, 3.0, 5.0]);
    }
}
