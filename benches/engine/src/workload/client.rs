//! One thread's operations on a store, by key id, with every value read checked.

use anyhow::{Context, Result, ensure};

use super::data::{Dataset, check_value, id_of_key, write_key, write_value};
use crate::stores::{Session, Store, VisitPair};

pub struct Client<'a> {
    session: Box<dyn Session + 'a>,
    data: Dataset,
    key: Vec<u8>,
    value: Vec<u8>,
    /// Concatenated keys and values, for the operations that take several.
    keys: Vec<u8>,
    values: Vec<u8>,
}

impl<'a> Client<'a> {
    pub fn new(store: &'a dyn Store, data: Dataset) -> Result<Self> {
        let key = vec![0; data.key_len];
        let value = vec![0; data.value_len];
        Ok(Self { session: store.session()?, data, key, value, keys: vec![], values: vec![] })
    }

    #[inline]
    pub fn put(&mut self, id: u64, version: u16) -> Result<()> {
        write_key(&mut self.key, id);
        write_value(&mut self.value, id, version);
        self.session.put(&self.key, &self.value)
    }

    /// Reads a key that must be there, and returns the version of its value.
    #[inline]
    pub fn get(&mut self, id: u64) -> Result<u16> {
        self.find(id)?.with_context(|| format!("key {id} is missing"))
    }

    #[inline]
    pub fn find(&mut self, id: u64) -> Result<Option<u16>> {
        write_key(&mut self.key, id);
        let len = self.data.value_len;
        let mut version = None;
        let found = self.session.get(&self.key, &mut |value| version = check_value(value, id, len))?;
        ensure!(found == version.is_some(), "key {id} has a wrong value");
        Ok(version)
    }

    pub fn get_many(&mut self, ids: &[u64]) -> Result<()> {
        self.stage_keys(ids);
        let keys: Vec<&[u8]> = self.keys.chunks_exact(self.data.key_len).collect();
        let len = self.data.value_len;
        let mut right = 0;
        self.session.get_many(&keys, &mut |index, value| {
            right += usize::from(check_value(value, ids[index], len).is_some());
        })?;
        ensure!(right == ids.len(), "get_many gave {right} right values of {}", ids.len());
        Ok(())
    }

    /// Reads at most `count` entries in key order from a key that must be there, and returns how many there were.
    pub fn scan(&mut self, id: u64, count: u64) -> Result<u64> {
        self.checked_scan(id, count, |session, start, visit| session.scan(start, count, visit))
    }

    /// Like [`Client::scan`], but asks for all the entries in one call if the store has such a call.
    pub fn scan_many(&mut self, id: u64, count: u64) -> Result<u64> {
        self.checked_scan(id, count, |session, start, visit| session.scan_many(start, count, visit))
    }

    fn checked_scan(
        &mut self,
        id: u64,
        count: u64,
        scan: impl FnOnce(&mut dyn Session, &[u8], VisitPair) -> Result<()>,
    ) -> Result<u64> {
        write_key(&mut self.key, id);
        let len = self.data.value_len;
        let mut seen = 0;
        let mut last = 0;
        let mut right = true;
        scan(&mut *self.session, &self.key, &mut |key, value| {
            let rank = key.first_chunk().map_or(0, |bytes| u128::from_be_bytes(*bytes));
            right &= if seen == 0 { key == self.key } else { rank > last };
            right &= id_of_key(key).and_then(|id| check_value(value, id, len)).is_some();
            seen += 1;
            last = rank;
        })?;
        ensure!(right && seen > 0, "a scan from key {id} gave wrong entries, or in the wrong order");
        // Keys are spread evenly, so a scan can end early only in the last 1% of the key range.
        ensure!(seen == count || last > u128::MAX / 100 * 99, "a scan from key {id} ended after {seen} entries");
        Ok(seen)
    }

    pub fn verify_count(&mut self, expected: u64) -> Result<()> {
        let count = self.session.count()?;
        ensure!(count == expected, "a store of {expected} keys counted {count}");
        Ok(())
    }

    pub fn put_batch(&mut self, ids: &[u64], version: u16) -> Result<()> {
        self.stage_keys(ids);
        self.stage_values(ids, version);
        let keys = self.keys.chunks_exact(self.data.key_len);
        self.session.put_batch(&mut keys.zip(self.values.chunks_exact(self.data.value_len)))
    }

    pub fn delete_batch(&mut self, ids: &[u64]) -> Result<()> {
        self.stage_keys(ids);
        self.session.delete_batch(&mut self.keys.chunks_exact(self.data.key_len))
    }

    /// Reads two keys and rewrites both, in one transaction.
    pub fn update_pair(&mut self, ids: [u64; 2], version: u16) -> Result<()> {
        self.stage_keys(&ids);
        self.stage_values(&ids, version);
        let len = self.data.value_len;
        let mut right = 0;
        let keys = self.keys.split_at(self.data.key_len).into();
        self.session.update_pair(keys, self.values.split_at(len).into(), &mut |index, value| {
            right += usize::from(check_value(value, ids[index], len).is_some());
        })?;
        ensure!(right == 2, "a transaction read a wrong value for one of keys {ids:?}");
        Ok(())
    }

    fn stage_keys(&mut self, ids: &[u64]) {
        self.keys.resize(ids.len() * self.data.key_len, 0);
        for (key, &id) in self.keys.chunks_exact_mut(self.data.key_len).zip(ids) {
            write_key(key, id);
        }
    }

    fn stage_values(&mut self, ids: &[u64], version: u16) {
        self.values.resize(ids.len() * self.data.value_len, 0);
        for (value, &id) in self.values.chunks_exact_mut(self.data.value_len).zip(ids) {
            write_value(value, id, version);
        }
    }
}
