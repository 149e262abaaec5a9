//! fjall.

use anyhow::Result;
use fjall::config::{HashRatioPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions};

use super::{Pairs, Session, Setup, Store, Visit};

pub const SETTINGS: &str = "Journal handed to the kernel at each write, a cache that holds \
    everything, hash-indexed blocks, pinned filters and indexes, no compression, key-value \
    separation for values from 4 KiB. Fully compacted before reads are timed.";

pub struct Fjall {
    keyspace: Keyspace,
    db: Database,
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
        Ok(Self { keyspace, db })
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
}

impl Session for &Fjall {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.keyspace.insert(key, value)?)
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        let Some(value) = self.keyspace.get(key)? else { return Ok(false) };
        visit(&value);
        Ok(true)
    }

    fn put_batch(&mut self, pairs: Pairs) -> Result<()> {
        let mut batch = self.db.batch();
        for (key, value) in pairs {
            batch.insert(&self.keyspace, key, value);
        }
        Ok(batch.commit()?)
    }
}
