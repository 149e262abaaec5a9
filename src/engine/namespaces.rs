//! The records that are not about a key: namespaces, and reservations of record ids.

use std::ops::Range;

use super::commit::Receipt;
use super::{Engine, Write, WriteLock};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Guard;
use crate::log::{Draft, Kind, Label, Room};

const MAX_ID_BLOCK: u64 = 4_096;

/// Record ids that this process has reserved in the log and not yet handed out.
#[derive(Default)]
pub struct IdBlock {
    unused: Range<u64>,
    /// Doubles, so that a process that takes few ids leaves a small gap.
    size: u64,
}

impl Engine {
    pub fn create_namespace(&self, name: &str, guard: &Guard<'_>) -> Result<()> {
        self.catch_up()?;
        if self.view(guard)?.catalog.get(name).is_some() {
            return Ok(());
        }
        self.commit_if(guard, |lock| {
            lock.view.catalog.get(name).is_none().then(|| self.bind(lock, name, Room::Ordinary))
        })
        .map(drop)
    }

    pub fn clear(&self, name: &str, guard: &Guard<'_>) -> Result<()> {
        self.commit_if(guard, |lock| {
            lock.view.catalog.get(name).is_some().then(|| self.bind(lock, name, Room::Reserve))
        })?;
        self.signals.maintenance.raise();
        Ok(())
    }

    pub fn drop_namespace(&self, name: &str, guard: &Guard<'_>) -> Result<bool> {
        let drop_it = |lock: &mut WriteLock<'_>| {
            lock.commit(&mut [self.record(Kind::DROP_NAMESPACE, 0, name, &[])], Room::Reserve)
        };
        let existed = self.commit_if(guard, |lock| lock.view.catalog.get(name).is_some().then(|| drop_it(lock)))?;
        self.signals.maintenance.raise();
        Ok(existed)
    }

    /// An id that no commit, before or after any crash, has used.
    ///
    /// The reservation precedes in the log whatever uses it, so it survives whenever that does.
    pub fn fresh_id(&self, guard: &Guard<'_>) -> Result<u64> {
        let mut block = loop {
            match self.writing()?.ids.lock_for_a_while() {
                Some(block) => break block,
                None => Error::if_interrupted()?,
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
        let mut lock = self.lock_writes(guard)?;
        let first = self.state.lock().id_ceiling;
        let ceiling =
            first.checked_add(count).ok_or_else(|| Error::new(ErrorKind::TooLarge, "record ids have run out"))?;
        lock.commit_unacknowledged(
            &mut [self.record(Kind::RESERVE_IDS, 0, "", &ceiling.to_le_bytes())],
            Room::Ordinary,
        )?;
        Ok(first..ceiling)
    }

    /// Returns whether `commit` chose to commit.
    fn commit_if(
        &self,
        guard: &Guard<'_>,
        commit: impl FnOnce(&mut WriteLock<'_>) -> Option<Result<Receipt>>,
    ) -> Result<bool> {
        let receipt = commit(&mut self.lock_writes(guard)?).transpose()?;
        receipt.map_or(Ok(false), |receipt| self.acknowledge(receipt).map(|()| true))
    }

    fn bind(&self, lock: &mut WriteLock<'_>, name: &str, room: Room) -> Result<Receipt> {
        let keyspace = self.state.lock().next_keyspace;
        lock.commit(&mut [self.record(Kind::BIND_NAMESPACE, keyspace, name, &[])], room)
    }

    fn record<'a>(&self, kind: Kind, keyspace: u64, key: &'a str, value: &'a [u8]) -> Write<'a> {
        Write::other(Draft::new(Label::new(kind, keyspace, self.clock.write_time()), key.as_bytes(), value))
    }
}
