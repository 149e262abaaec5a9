//! redb.

use anyhow::{Result, bail};
use redb::{
    CompactionMode, Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata, Table,
    TableDefinition,
};

use super::{Keys, Pairs, Session, Setup, Store, Visit, VisitPair};

pub const SETTINGS: &str = "`Durability::None` and a cache that holds everything. **These \
    commits do not survive a kill.** Its only level that does calls fsync on every commit, so it \
    gets the quicker setting and promises less than the others.";

type Bytes = &'static [u8];

const TABLE: TableDefinition<Bytes, Bytes> = TableDefinition::new("bench");

pub struct Redb {
    db: Database,
    durability: Durability,
}

impl Redb {
    pub fn open(setup: &Setup) -> Result<Self> {
        let path = setup.dir.join("data.redb");
        let db = Database::builder().set_cache_size(setup.cache_bytes() as usize).create(path)?;
        let txn = db.begin_write()?;
        txn.open_table(TABLE)?;
        txn.commit()?;
        let durability = if setup.durable { Durability::Immediate } else { Durability::None };
        Ok(Self { db, durability })
    }

    fn reader(&self) -> Result<RedbReader> {
        Ok(RedbReader(self.db.begin_read()?.open_table(TABLE)?))
    }

    fn write(&self, body: impl FnOnce(&mut Table<Bytes, Bytes>) -> Result<()>) -> Result<()> {
        let mut txn = self.db.begin_write()?;
        txn.set_durability(self.durability)?;
        body(&mut txn.open_table(TABLE)?)?;
        Ok(txn.commit()?)
    }
}

impl Store for Redb {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self))
    }

    fn read_session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self.reader()?))
    }

    /// A durable commit empties the write buffer and frees the pages that the non-durable commits replaced.
    fn settle(&self) -> Result<()> {
        Ok(self.db.begin_write()?.commit()?)
    }

    fn fills_faster_in_batches(&self) -> bool {
        true
    }

    fn compact_and_close(mut self: Box<Self>) -> Result<()> {
        self.db.compact(CompactionMode::Maximum)?;
        Ok(())
    }
}

impl Session for &Redb {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.put_batch(&mut [(key, value)].into_iter())
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        self.reader()?.get(key, visit)
    }

    fn scan(&mut self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        self.reader()?.scan(start, count, visit)
    }

    fn put_batch(&mut self, pairs: Pairs) -> Result<()> {
        self.write(|table| {
            for (key, value) in pairs {
                table.insert(key, value)?;
            }
            Ok(())
        })
    }

    fn delete_batch(&mut self, keys: Keys) -> Result<()> {
        self.write(|table| {
            for key in keys {
                table.remove(key)?;
            }
            Ok(())
        })
    }
}

/// The table in one read transaction.
struct RedbReader(ReadOnlyTable<Bytes, Bytes>);

impl Session for RedbReader {
    fn put(&mut self, _key: &[u8], _value: &[u8]) -> Result<()> {
        bail!("a read session cannot write")
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        let Some(value) = self.0.get(key)? else { return Ok(false) };
        visit(value.value());
        Ok(true)
    }

    fn scan(&mut self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        for entry in self.0.range(start..)?.take(count as usize) {
            let (key, value) = entry?;
            visit(key.value(), value.value());
        }
        Ok(())
    }

    fn count(&mut self) -> Result<u64> {
        Ok(self.0.len()?)
    }
}
