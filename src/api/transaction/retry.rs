//! Running a transaction again after a conflict.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use crate::api::{Db, Transaction};
use crate::base::{Error, ErrorKind};
use crate::concurrency;

const ATTEMPTS: u32 = 100;
const FIRST_BACKOFF: Duration = Duration::from_micros(100);
const MAX_BACKOFF: Duration = Duration::from_millis(50);

pub fn retry_on_conflict<T, E: From<Error>>(
    db: &Db,
    mut work: impl FnMut(&Transaction) -> Result<T, E>,
) -> Result<T, E> {
    let mut backoff = FIRST_BACKOFF;
    let mut attempt = 1;
    loop {
        let transaction = db.transaction()?;
        let result = work(&transaction).inspect_err(|_| transaction.rollback())?;
        if transaction.is_finished() {
            return Ok(result);
        }
        match transaction.commit() {
            Err(error) if error.kind() == ErrorKind::Conflict && attempt < ATTEMPTS => {}
            outcome => return Ok(outcome.map(|()| result)?),
        }
        // Sleep for a random part of the backoff, so that the same transactions do not meet again.
        let random = RandomState::new().hash_one(attempt);
        concurrency::sleep(backoff.mul_f64(random as f64 / u64::MAX as f64));
        backoff = MAX_BACKOFF.min(backoff * 2);
        attempt += 1;
    }
}
