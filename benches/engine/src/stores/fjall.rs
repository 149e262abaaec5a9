//! fjall.

use anyhow::Result;
use fjall::config::{HashRatioPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};

use super::{Keys, Pairs, Session, Setup, Store, Visit, VisitPair};

pub const SETTINGS: &str = "Journal handed to the kernel at each write, a cache that holds \
    everything, hash-indexed blocks, pinned filters and indexes, no compression, key-value \
    separation for values from 4 KiB. Fully compacted before reads are timed.";

pub struct Fjall {
    keyspace: Keyspace,
    db: Database,
    durable: bool,
}

impl Fjall {
    pub fn open(setup: &Setup) -> Result<Self> {
        let db = Database::builder(setup.dir).cache_size(setup.cache_bytes()).open()?;
        let keyspace = db.keyspace("bench", || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(setup.memtable_bytes())
                .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
                .filter_block_pinning_policy(PinningPolicy::all(true))
                .index_block_pinning_policy(PinningPolicy::all(true))
                .with_kv_separation((setup.data.value_len >= 4096).then(KvSeparationOptions::default))
        })?;
        Ok(Self { keyspace, db, durable: setup.durable })
    }

    fn sync_if_durable(&self) -> Result<()> {
        if self.durable {
            self.db.persist(PersistMode::SyncData)?;
        }
        Ok(())
    }
}

impl Store for Fjall {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self))
    }

    fn settle(&self) -> Result<()> {
        self.keyspace.rotate_memtable_and_wait()?;
        Ok(self.keyspace.major_compact()?)
    }

    fn fills_faster_in_batches(&self) -> bool {
        true
    }

    fn compact_and_close(self: Box<Self>) -> Result<()> {
        self.settle()
    }
}

impl Session for &Fjall {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.keyspace.insert(key, value)?;
        self.sync_if_durable()
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        let Some(value) = self.keyspace.get(key)? else { return Ok(false) };
        visit(&value);
        Ok(true)
    }

    fn scan(&mut self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        for entry in self.keyspace.range(start..).take(count as usize) {
            let (key, value) = entry.into_inner()?;
            visit(&key, &value);
        }
        Ok(())
    }

    fn count(&mut self) -> Result<u64> {
        Ok(self.keyspace.len()? as u64)
    }

    fn put_batch(&mut self, pairs: Pairs) -> Result<()> {
        let mut batch = self.db.batch();
        for (key, value) in pairs {
            batch.insert(&self.keyspace, key, value);
        }
        batch.commit()?;
        self.sync_if_durable()
    }

    fn delete_batch(&mut self, keys: Keys) -> Result<()> {
        let mut batch = self.db.batch();
        for key in keys {
            batch.remove(&self.keyspace, key);
        }
        batch.commit()?;
        self.sync_if_durable()
    }
}
