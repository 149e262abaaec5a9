//! Counting and deleting the keys of a range.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::api::snapshot::OpenSnapshot;
use crate::api::{Cursor, Db, Reader, Scan, Transaction, Writer};
use crate::base::Result;
use crate::engine::Engine;

const ENTRIES_PER_STEP: usize = 256;

pub fn for_each_key(mut cursor: Cursor, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    loop {
        let mut entries = cursor.next_entries(ENTRIES_PER_STEP)?;
        if entries.len() == 0 {
            return Ok(());
        }
        entries.try_for_each(|entry| visit(entry.key))?;
    }
}

pub fn delete_in_transaction(transaction: &Transaction, range: Scan) -> Result<u64> {
    transaction.instance().enter(|engine, _| engine.check_writer())?;
    let mut keys = Vec::new();
    // Read all the keys first, so that a failed scan leaves the transaction as it was.
    for_each_key(transaction.scan(range.keys_only())?, |key| {
        keys.push(key.to_vec());
        Ok(())
    })?;
    keys.iter().map(|key| transaction.delete(key).map(u64::from)).sum()
}

/// Finds the keys in a snapshot, and adds those that were put since then by reading the log. So unlike a transaction,
/// it needs no retry while others write to the range.
pub fn delete_in_store(db: &Db, range: Scan) -> Result<u64> {
    db.instance.enter(|engine, _| engine.check_writer())?;
    let snapshot = Arc::new(OpenSnapshot::take(&db.instance)?);
    let mut found =
        KeysInRange { namespace: &db.namespace, range: &range, keys: BTreeSet::new(), read_to: snapshot.position };
    for_each_key(Cursor::new(snapshot, &db.namespace, Default::default(), range.clone().keys_only())?, |key| {
        found.keys.insert(key.into());
        Ok(())
    })?;
    db.instance.write(|engine, guard| {
        // Read most of the log before taking the write lock, so that little is left to read while holding it.
        engine.catch_up()?;
        let (later, end) = found.later_puts(engine)?;
        found.keys.extend(later);
        found.read_to = end;
        engine.delete_present(&db.namespace, &found.keys, guard, || Ok(found.later_puts(engine)?.0))
    })
}

/// Includes every key that a range had at position `read_to`.
struct KeysInRange<'a> {
    namespace: &'a str,
    range: &'a Scan,
    keys: BTreeSet<Box<[u8]>>,
    read_to: u64,
}

impl KeysInRange<'_> {
    /// Returns the other keys of the range that have been put since `read_to`, and where the log ends.
    fn later_puts(&self, engine: &Engine) -> Result<(BTreeSet<Box<[u8]>>, u64)> {
        let state = engine.current_state();
        let (view, end) = (state.view.clone(), state.position);
        drop(state);
        let mut later = BTreeSet::new();
        if let Some(keyspace) = view.catalog.get(self.namespace) {
            // A removed segment does not matter, because compaction has copied its live puts to later positions.
            view.segments.for_each_record(self.read_to..end, |record| {
                let (header, key) = (record.header(), record.key());
                let is_put_in_range = header.kind.is_put() && header.keyspace == keyspace.id && self.range.matches(key);
                if is_put_in_range && !self.keys.contains(key) {
                    later.insert(key.into());
                }
                Ok(())
            })?;
        }
        Ok((later, end))
    }
}
