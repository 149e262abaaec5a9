//! CandyStore.

use std::time::Duration;

use anyhow::Result;
use candystore::{CandyStore, Config, MAX_USER_VALUE_SIZE};

use super::{Session, Setup, Store, Visit};

pub const SETTINGS: &str = "Index sized in advance. A checkpoint every second, as often as hashkv \
    syncs, in place of the default of one every 128 KiB. `set_big` for values from 64 KiB.";

pub struct Candystore {
    db: CandyStore,
    big_values: bool,
}

impl Candystore {
    pub fn open(setup: &Setup) -> Result<Self> {
        let config = Config {
            initial_capacity: setup.data.keys as usize,
            checkpoint_interval: Some(Duration::from_secs(1)),
            checkpoint_delta_bytes: None,
            ..Config::default()
        };
        let big_values = setup.data.value_len > MAX_USER_VALUE_SIZE;
        Ok(Self { db: CandyStore::open(setup.dir, config)?, big_values })
    }
}

impl Store for Candystore {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self))
    }

    fn settle(&self) -> Result<()> {
        Ok(self.db.checkpoint()?)
    }
}

impl Session for &Candystore {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if self.big_values {
            self.db.set_big(key, value)?;
        } else {
            self.db.set(key, value)?;
        }
        Ok(())
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        let value = if self.big_values { self.db.get_big(key)? } else { self.db.get(key)? };
        let Some(value) = value else { return Ok(false) };
        visit(&value);
        Ok(true)
    }
}
