//! redb.

use anyhow::Result;
use redb::{Database, Durability, ReadableDatabase, TableDefinition};

use super::{Pairs, Session, Setup, Store, Visit};

pub const SETTINGS: &str = "`Durability::None` and a cache that holds everything. **These \
    commits do not survive a kill.** Its only level that does calls fsync on every commit, so it \
    gets the quicker setting and promises less than the others.";

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("bench");

pub struct Redb(Database);

impl Redb {
    pub fn open(setup: &Setup) -> Result<Self> {
        let path = setup.dir.join("data.redb");
        let db = Database::builder().set_cache_size(setup.cache_bytes() as usize).create(path)?;
        let txn = db.begin_write()?;
        txn.open_table(TABLE)?;
        txn.commit()?;
        Ok(Self(db))
    }
}

impl Store for Redb {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self))
    }

    /// A durable commit empties the write buffer and frees the pages that the non-durable commits replaced.
    fn settle(&self) -> Result<()> {
        Ok(self.0.begin_write()?.commit()?)
    }

    fn fills_faster_in_batches(&self) -> bool {
        true
    }
}

impl Session for &Redb {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.put_batch(&mut [(key, value)].into_iter())
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        let table = self.0.begin_read()?.open_table(TABLE)?;
        let Some(value) = redb::ReadableTable::get(&table, key)? else { return Ok(false) };
        visit(value.value());
        Ok(true)
    }

    fn put_batch(&mut self, pairs: Pairs) -> Result<()> {
        let mut txn = self.0.begin_write()?;
        txn.set_durability(Durability::None)?;
        let mut table = txn.open_table(TABLE)?;
        for (key, value) in pairs {
            table.insert(key, value)?;
        }
        drop(table);
        Ok(txn.commit()?)
    }
}
