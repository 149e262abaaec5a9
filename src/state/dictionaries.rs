//! Applying log records to a store's compression dictionaries.

use super::{Change, Retired, State};
use crate::base::Result;
use crate::concurrency::Guard;
use crate::log::compression::{BLOCK_LEN, DictionaryChange};
use crate::log::{Kind, Summary};

impl State {
    /// Counts other processes' puts towards the next dictionary review, like this process's own puts. Those processes
    /// may exit before they run the review themselves.
    pub(super) fn count_towards_dictionaries(&self, block: &[Summary]) {
        if !self.view.files.dictionaries.is_compression_enabled(&self.context.rcu.pin()) {
            return;
        }
        for put in block.iter().filter(|it| it.kind == Kind::PUT && !it.moved && it.len as usize <= BLOCK_LEN) {
            if let Some(keyspace) = self.view.catalog.by_id(put.keyspace) {
                keyspace.compression_stats.add_bytes(put.len.into());
            }
        }
    }

    pub(super) fn apply_to_dictionaries(&mut self, record: &Change<'_>, guard: &Guard<'_>) -> Result<()> {
        let Change { segment, summary, value, .. } = record;
        let malformed = || segment.damaged(summary.position, "the record names no dictionary");
        let change = DictionaryChange::decode(value).ok_or_else(malformed)?;
        self.view.files.dictionaries.apply(change, summary.keyspace, summary.position, guard);
        match (change, self.view.catalog.by_id(summary.keyspace)) {
            (DictionaryChange::Add(_), Some(keyspace)) => keyspace.compression_stats.reset_backoffs(),
            (DictionaryChange::Drop(file), _) => {
                self.retire(Retired::new(file.name(), file.id.position..summary.end(), file.len));
            }
            _ => {}
        }
        Ok(())
    }
}
