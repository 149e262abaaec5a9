//! Writing a value whose length is not known until its end.

use std::time::Duration;

use super::failure::{Context, Result};
use super::notation::Notation;
use super::scratch::{ScratchFile, ScratchFolder};
use crate::api::{Db, ValueWriter};

const SPOOL_FAILED: &str = "cannot keep the value in a temporary file";

pub struct LongValue {
    db: Db,
    writer: ValueWriter,
    /// With `max_size`, the value is buffered in this file until it is known to fit. Otherwise a value that is rejected
    /// in the end could already have evicted keys.
    spool: Option<ScratchFile>,
    len: u64,
}

impl LongValue {
    pub fn begin(db: Db, key: &[u8], ttl: Option<Duration>) -> Result<Self> {
        let spool = match db.options().max_size {
            Some(_) => Some(ScratchFolder::new(db.path(), db.is_encrypted()).file().context(SPOOL_FAILED)?),
            None => None,
        };
        Ok(Self { writer: db.create_value(key, ttl)?, db, spool, len: 0 })
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        self.db.check_value_fits(self.len)?;
        match &self.spool {
            Some(spool) => spool.write_all_at(bytes, self.len - bytes.len() as u64).context(SPOOL_FAILED),
            None => Ok(self.writer.append(bytes)?),
        }
    }

    pub fn commit(mut self) -> Result<()> {
        if let Some(spool) = self.spool {
            Notation::Text.encode_stream(spool.reader_from(0), |bytes| Ok(self.writer.append(bytes)?))?;
        }
        Ok(self.writer.commit()?)
    }
}
