//! Applying the records that change a store's dictionaries.

use super::{Change, Retired, State};
use crate::base::Result;
use crate::concurrency::Guard;
use crate::log::compression::DictionaryChange;

impl State {
    pub(super) fn apply_to_dictionaries(&mut self, record: &Change<'_>, guard: &Guard<'_>) -> Result<()> {
        let Change { segment, summary, value, .. } = record;
        let nonsense = || segment.damaged(summary.position, "the record names no dictionary");
        let change = DictionaryChange::decode(value).ok_or_else(nonsense)?;
        self.view.files.dictionaries.apply(change, summary.keyspace, summary.position, guard);
        match (change, self.view.catalog.by_id(summary.keyspace)) {
            (DictionaryChange::Add(_), Some(keyspace)) => keyspace.intake.forget_failures(),
            (DictionaryChange::Drop(file), _) => {
                self.retire(Retired { name: file.name(), needed: file.id.position..summary.end(), bytes: 0 });
            }
            _ => {}
        }
        Ok(())
    }
}
