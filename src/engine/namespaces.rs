//! The records that are not about a key: namespaces, and reservations of record ids.

use std::ops::Range;

use super::acknowledge::Receipt;
use super::{Committer, Engine, Write};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Guard;
use crate::log::record::MAX_HEADER_LEN;
use crate::log::{Draft, Kind, RecordHeader, Replaced, Room};

const MAX_ID_BLOCK: u64 = 4_096;

/// Record ids that this process has reserved in the log and not yet handed out.
#[derive(Default)]
pub struct IdBlock {
    unused: Range<u64>,
    /// The size of the last reservation. It starts at 1 and doubles, so a process that uses few ids leaves only a small
    /// gap.
    size: u64,
}

impl Engine {
    pub fn create_namespace(&self, name: &str, guard: &Guard<'_>) -> Result<()> {
        self.catch_up()?;
        if self.view(guard)?.catalog.get(name).is_some() {
            return Ok(());
        }
        self.commit_if(guard, |committer| {
            let bytes = (MAX_HEADER_LEN + name.len()) as u64;
            let is_missing = committer.view.catalog.get(name).is_none();
            is_missing.then(|| committer.admit(bytes).and_then(|()| self.bind(committer, name, Room::Ordinary)))
        })
        .map(drop)
    }

    pub fn clear(&self, name: &str, guard: &Guard<'_>) -> Result<()> {
        self.commit_if(guard, |committer| {
            committer.view.catalog.get(name).is_some().then(|| self.bind(committer, name, Room::Maintenance))
        })?;
        self.signals.maintenance.raise();
        Ok(())
    }

    pub fn drop_namespace(&self, name: &str, guard: &Guard<'_>) -> Result<bool> {
        let drop_it = |committer: &mut Committer<'_>| {
            let (stored, replaced) =
                (self.context.encryption.stored_name(name, None)?, replaced_keyspace(committer, name));
            committer.commit(&mut [self.record(Kind::DROP_NAMESPACE, 0, &stored, &replaced)], Room::Maintenance)
        };
        let existed =
            self.commit_if(guard, |committer| committer.view.catalog.get(name).is_some().then(|| drop_it(committer)))?;
        self.signals.maintenance.raise();
        Ok(existed)
    }

    /// Drops a keyspace's namespace if it has no keys. Reads give the same results as before, and a write creates it
    /// again.
    pub fn drop_keyspace_if_empty(&self, committer: &mut Committer<'_>, id: u64) -> Result<()> {
        let Some(keyspace) = committer.view.catalog.by_id(id) else { return Ok(()) };
        if keyspace.name.is_empty() || keyspace.index.len() > 0 {
            return Ok(());
        }
        let (stored, replaced) =
            (self.context.encryption.stored_name(&keyspace.name, None)?, Replaced::encode(Some(id)));
        let mut writes = [self.record(Kind::DROP_NAMESPACE, 0, &stored, &replaced)];
        committer.commit_unacknowledged(&mut writes, Room::Maintenance)
    }

    /// Returns a record id that no commit has used, even across crashes.
    ///
    /// The reservation is in the log before any record that uses the id, so if that record survives a crash, the
    /// reservation does too.
    pub fn fresh_id(&self, guard: &Guard<'_>) -> Result<u64> {
        let mut block = loop {
            match self.writing()?.ids.lock_for_a_while() {
                Some(block) => break block,
                None => Error::check_interrupted()?,
            }
        };
        if block.unused.is_empty() {
            block.size = (block.size * 2).clamp(1, MAX_ID_BLOCK);
            block.unused = self.reserve_ids(block.size, guard)?;
        }
        block.unused.start += 1;
        Ok(block.unused.start - 1)
    }

    pub fn reserve_ids(&self, count: u64, guard: &Guard<'_>) -> Result<Range<u64>> {
        let mut committer = self.begin_commit(guard)?;
        let first = self.state.lock().id_ceiling;
        let ceiling =
            first.checked_add(count).ok_or_else(|| Error::new(ErrorKind::TooLarge, "record ids have run out"))?;
        committer.commit_unacknowledged(
            &mut [self.record(Kind::RESERVE_IDS, 0, "", &ceiling.to_le_bytes())],
            Room::Ordinary,
        )?;
        Ok(first..ceiling)
    }

    /// Runs `commit` under the write lock, and acknowledges its receipt if it returns one. Returns whether it
    /// committed.
    fn commit_if(
        &self,
        guard: &Guard<'_>,
        commit: impl FnOnce(&mut Committer<'_>) -> Option<Result<Receipt>>,
    ) -> Result<bool> {
        let receipt = commit(&mut self.begin_commit(guard)?).transpose()?;
        receipt.map_or(Ok(false), |receipt| self.acknowledge(receipt).map(|()| true))
    }

    fn bind(&self, committer: &mut Committer<'_>, name: &str, room: Room) -> Result<Receipt> {
        let keyspace = self.state.lock().next_keyspace;
        let replaced = replaced_keyspace(committer, name);
        let stored = self.context.encryption.stored_name(name, Some(keyspace))?;
        committer.commit(&mut [self.record(Kind::BIND_NAMESPACE, keyspace, &stored, &replaced)], room)
    }

    fn record<'a>(&self, kind: Kind, keyspace: u64, key: &'a str, value: &'a [u8]) -> Write<'a> {
        Write::other(Draft::new(RecordHeader::new(kind, keyspace, self.clock.write_time()), key.as_bytes(), value))
    }
}

fn replaced_keyspace(committer: &Committer<'_>, name: &str) -> Vec<u8> {
    Replaced::encode(committer.view.catalog.get(name).map(|keyspace| keyspace.id))
}
