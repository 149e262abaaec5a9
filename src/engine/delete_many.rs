//! Deleting a set of keys that is complete only once the write lock is held.

use std::collections::BTreeSet;

use super::{Edit, Engine, Write};
use crate::base::Result;
use crate::concurrency::Guard;
use crate::log::Room;
use crate::state::View;

type KeySet = BTreeSet<Box<[u8]>>;

impl Engine {
    /// Deletes those keys that have a record, in one commit, and returns how many of them had not expired.
    ///
    /// `more_keys` runs under the write lock, and returns further keys to delete.
    pub fn delete_present(
        &self,
        namespace: &str,
        keys: &KeySet,
        guard: &Guard<'_>,
        more_keys: impl FnOnce() -> Result<KeySet>,
    ) -> Result<u64> {
        let (mut committer, mut writes) = loop {
            let view = self.view(guard)?;
            let writes = self.prepare_deletes(view, namespace, keys, guard)?;
            let committer = self.begin_commit(guard)?;
            let was_missing = view.catalog.get(namespace).is_none();
            if was_missing == committer.view.catalog.get(namespace).is_none()
                && committer.keyspaces_are_current(view, writes.first().and_then(Write::keyspace))
            {
                break (committer, writes);
            }
        };
        let more = more_keys()?;
        writes.extend(self.prepare_deletes(committer.view, namespace, &more, guard)?);
        for write in &mut writes {
            write.replaces = write.find_replaced(committer.view, guard)?;
        }
        writes.retain(|write| write.replaces.is_some());
        let count = writes.len();
        if count == 0 {
            drop(committer);
            return self.acknowledge_absence().map(|()| 0);
        }
        for (at, write) in writes.iter_mut().enumerate() {
            write.draft.set_continues(at + 1 < count);
        }
        let replaced = writes.iter().filter_map(|write| write.replaces);
        let deleted = replaced.filter(|old| !self.has_expired(old.expires_at, old.position)).count();
        committer.admit(writes.iter().map(|write| write.draft.len()).sum())?;
        let receipt = committer.commit(&mut writes, Room::Deletes)?;
        drop(committer);
        self.acknowledge(receipt).map(|()| deleted as u64)
    }

    fn prepare_deletes<'a>(
        &self,
        view: &'a View,
        namespace: &'a str,
        keys: &'a KeySet,
        guard: &Guard<'_>,
    ) -> Result<Vec<Write<'a>>> {
        if view.catalog.get(namespace).is_none() {
            return Ok(Vec::new());
        }
        let edits = keys.iter().map(|key| Edit::delete(namespace, key));
        Ok(self.prepare_all(view, edits, keys.len(), (&[], &[]), guard)?.unwrap_or_default())
    }
}
