//! A base together with the pieces after it: where in the replica every byte of the store is.

use super::entry::{Base, Entry, Files, Mark, file_len};
use super::place::Place;

/// How many former sources a base remembers.
const MAX_FORMER_SOURCES: usize = 64;

#[derive(Clone)]
pub struct Layout {
    pub base: Base,
    pub base_number: u64,
    pub base_mark: Mark,
    pub files: Files,
    /// The number of the last entry. The next four fields are that entry's too.
    pub number: u64,
    pub source: u64,
    pub chain: u64,
    pub first_time: u64,
    pub end: Place,
    /// The last whole commit.
    pub commit: Mark,
}

impl Layout {
    /// Returns the layout after the entry with this number. Returns `None` if the entry is a piece that does not continue
    /// `previous`.
    pub fn after(previous: Option<Self>, number: u64, mut entry: Entry) -> Option<Self> {
        let first_time = entry.first_time();
        let Entry { source, chain, end, .. } = entry;
        let (base, base_number, base_mark, mut files, commit) = match (entry.base.take(), previous) {
            (Some(base), _) => (base, number, *entry.marks.last()?, Files::new(), *entry.marks.last()?),
            (None, Some(previous)) if previous.chain == chain => {
                let base = Base { former_sources: previous.former_sources_for(source), ..previous.base };
                (base, previous.base_number, previous.base_mark, previous.files, previous.commit)
            }
            (None, _) => return None,
        };
        for (name, added) in entry.files {
            let extents = files.entry(name).or_default();
            if *extents == added {
                continue;
            }
            for extent in added {
                if extent.file_offset != file_len(extents) {
                    return None;
                }
                extents.push(extent);
            }
        }
        let commit = entry.marks.last().copied().unwrap_or(commit);
        Some(Self { base, base_number, base_mark, files, number, source, chain, first_time, end, commit })
    }

    /// The former sources once `source` has written the next entry.
    pub fn former_sources_for(&self, source: u64) -> Vec<u64> {
        let mut former = self.base.former_sources.clone();
        former.insert(0, self.source);
        former.retain(|&other| other != source);
        former.truncate(MAX_FORMER_SOURCES);
        former
    }

    pub fn bytes(&self) -> u64 {
        self.files.values().map(|extents| file_len(extents)).sum()
    }
}
