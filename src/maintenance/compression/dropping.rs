//! Dropping the dictionaries that no record uses.
//!
//! Each dictionary knows the first live record that was seen to use it. Records only ever move forward, so once that
//! one's segment is gone, the search for another goes on from there: one pass over the log in the dictionary's life.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::Result;
use crate::log::Segment;
use crate::log::compression::{Compressed, Dictionary, DictionaryChange};
use crate::maintenance::Run;

/// After so much of the log, a search in the background lets other jobs have a turn.
const BYTES_A_ROUND: u64 = 128 << 20;

impl Run<'_> {
    /// Returns whether more is due at once.
    pub fn drop_some_dictionaries(&mut self) -> Result<bool> {
        self.drop_unused(self.dictionaries_in_doubt()?, BYTES_A_ROUND)?;
        Ok(!self.dictionaries_in_doubt()?.is_empty())
    }

    pub(super) fn drop_unused_dictionaries(&mut self) -> Result<()> {
        let all = self.files.dictionaries.all(&self.engine.pin()).cloned().collect();
        self.drop_unused(all, u64::MAX)
    }

    /// Writes those files again in which one of the two copies is damaged.
    pub(super) fn mend_dictionaries(&self) -> Result<()> {
        let (folder, store_id) = (&self.files.folder, self.files.store_id);
        let files: Vec<_> = self.files.dictionaries.all(&self.engine.pin()).map(|dictionary| dictionary.file).collect();
        files.iter().try_for_each(|file| file.mend(folder, folder, store_id))
    }

    /// Keeps further writes from using a dictionary that is loaded, if its file has vanished.
    pub fn check_dictionaries_present(&self) -> Result<()> {
        for dictionary in self.files.dictionaries.all(&self.engine.pin()) {
            if self.files.folder.status(&dictionary.file.name())?.is_none() {
                dictionary.note_lost();
            }
        }
        Ok(())
    }

    fn dictionaries_in_doubt(&self) -> Result<Vec<Arc<Dictionary>>> {
        let (view, guard) = (self.state()?.view.clone(), self.engine.pin());
        let is_in_doubt = |dictionary: &&Arc<Dictionary>| {
            let used_from = dictionary.used_from.load(Relaxed);
            // A search that was broken off has left it at a segment's header.
            view.segments.covering(used_from).is_none_or(|segment| used_from < segment.start())
                || view.catalog.by_id(dictionary.keyspace).is_none()
        };
        Ok(self.files.dictionaries.all(&guard).filter(is_in_doubt).cloned().collect())
    }

    fn drop_unused(&mut self, dictionaries: Vec<Arc<Dictionary>>, most_bytes: u64) -> Result<()> {
        let unused = self.find_unused(dictionaries, most_bytes)?;
        if unused.is_empty() {
            return Ok(());
        }
        for dictionary in unused.iter().filter(|dictionary| !dictionary.is_withdrawn) {
            self.change_dictionaries(dictionary.keyspace, DictionaryChange::Withdraw(dictionary.file))?;
        }
        // Writers may have used them until just now.
        let numbers: HashSet<u32> = unused.iter().map(|dictionary| dictionary.number()).collect();
        let guard = self.engine.pin();
        let withdrawn =
            self.files.dictionaries.all(&guard).filter(|known| numbers.contains(&known.number())).cloned().collect();
        drop(guard);
        for dictionary in self.find_unused(withdrawn, u64::MAX)? {
            self.change_dictionaries(dictionary.keyspace, DictionaryChange::Drop(dictionary.file))?;
        }
        Ok(())
    }

    /// Those that no record used when the search began, as far as it can tell from about so much of the log.
    fn find_unused(&mut self, all: Vec<Arc<Dictionary>>, mut most_bytes: u64) -> Result<Vec<Arc<Dictionary>>> {
        let state = self.state()?;
        let (view, end) = (state.view.clone(), state.position);
        let has_keys =
            |known: &Arc<Dictionary>| view.catalog.by_id(known.keyspace).is_some_and(|it| it.index.len() > 0);
        let (mut sought, mut unused): (Vec<_>, Vec<_>) = all.into_iter().partition(has_keys);
        drop(state);
        for segment in view.segments.all() {
            let here = sought.extract_if(.., |dictionary| dictionary.used_from.load(Relaxed) < segment.limit());
            let mut here: HashMap<u32, _> = here.map(|dictionary| (dictionary.number(), dictionary)).collect();
            if here.is_empty() {
                continue;
            }
            if most_bytes == 0 {
                return Ok(unused);
            }
            most_bytes = most_bytes.saturating_sub(segment.len());
            let searched = self.note_first_uses(segment, &mut here);
            if searched.as_ref().is_err_and(|error| error.damage().is_some()) {
                // What cannot be read may use any of them.
                here.values().for_each(|dictionary| dictionary.used_from.store(segment.start(), Relaxed));
            }
            self.blame(segment, searched)?;
            here.values().for_each(|dictionary| dictionary.used_from.store(segment.limit().min(end), Relaxed));
            sought.extend(here.into_values());
        }
        unused.extend(sought);
        Ok(unused)
    }

    /// Takes those that a live record of the segment uses out of `sought`.
    fn note_first_uses(&self, segment: &Segment, sought: &mut HashMap<u32, Arc<Dictionary>>) -> Result<()> {
        let keyspaces: HashSet<u64> = sought.values().map(|dictionary| dictionary.keyspace).collect();
        self.for_each_value(
            segment,
            |keyspace| keyspaces.contains(&keyspace),
            |record| {
                if record.label().compressed {
                    let number = Compressed::of_record(segment, record.position, record.value())?.dictionary;
                    sought.remove(&number).inspect(|dictionary| dictionary.used_from.store(record.position, Relaxed));
                }
                Ok(!sought.is_empty())
            },
        )
    }
}
