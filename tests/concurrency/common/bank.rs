//! Transfers between accounts in two namespaces. The balances always add up to zero.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use hashkv::{Db, ErrorKind, Reader, Scan, Snapshot, Writer};

const NAMESPACES: [&str; 2] = ["checking", "savings"];

/// Counters that give a lower and an upper bound for the number of committed transfers.
#[derive(Default)]
#[repr(C)]
pub struct Bank {
    /// The number of transfers that have begun, minus those that failed with a conflict.
    begun: AtomicU64,
    pub acknowledged: AtomicU64,
}

impl Bank {
    /// Tries one transfer, and counts it under the teller's name.
    pub fn transfer(&self, db: &Db, teller: usize) {
        let mut random = Rng::with_seed(self.begun.fetch_add(1, SeqCst) << 8 | teller as u64);
        let transaction = db.transaction().unwrap();
        let amount = random.i64(1..100);
        for change in [-amount, amount] {
            let accounts = transaction.namespace(NAMESPACES[random.usize(..2)]).unwrap();
            let account = [random.u8(..4)];
            let balance = accounts.get(&account).unwrap().map_or(0, |text| number(&text));
            accounts.put(&account, (balance + change).to_string().as_bytes()).unwrap();
        }
        transaction.namespace("tellers").unwrap().increment(&[teller as u8], 1, None).unwrap();
        match transaction.commit() {
            Ok(()) => self.acknowledged.fetch_add(1, SeqCst),
            Err(error) if error.kind() == ErrorKind::Conflict => self.begun.fetch_sub(1, SeqCst),
            Err(error) => panic!("{error}"),
        };
    }

    pub fn audit(&self, db: &Db) {
        let at_least = self.acknowledged.load(SeqCst) as i64;
        let snapshot = db.snapshot().unwrap();
        let at_most = self.begun.load(SeqCst) as i64;
        audit_balances(&snapshot);
        let transfers = sum(&snapshot, "tellers");
        assert!((at_least..=at_most).contains(&transfers), "{transfers} transfers, not {at_least} to {at_most}");
    }
}

pub fn audit_balances(snapshot: &Snapshot) {
    assert_eq!(NAMESPACES.iter().map(|namespace| sum(snapshot, namespace)).sum::<i64>(), 0, "money was made or lost");
}

fn sum(snapshot: &Snapshot, namespace: &str) -> i64 {
    snapshot.namespace(namespace).unwrap().scan(Scan::all()).unwrap().map(|entry| number(&entry.unwrap().1)).sum()
}

pub fn number(text: &[u8]) -> i64 {
    str::from_utf8(text).unwrap().parse().unwrap()
}
