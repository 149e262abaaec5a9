use std::ops::Bound::{Excluded, Included, Unbounded};

use hashkv::{Reader, Scan, Writer};

use crate::new_store;

#[test]
fn sorted_scans_return_keys_in_byte_order() {
    let (_folder, db) = new_store("");
    let all: [&[u8]; 6] = [b"", b"a", b"a\xff", b"a\xff\xff", b"b", b"\xff"];
    for key in all.iter().rev() {
        db.put(key, b"value").unwrap();
    }
    let keys = |scan: Scan| db.scan(scan.keys_only()).unwrap().map(|entry| entry.unwrap().0).collect::<Vec<_>>();
    assert_eq!(keys(Scan::all().sorted()), all);
    assert_eq!(keys(Scan::all().prefix(b"a\xff").reverse()), [all[3], all[2]]);
    assert_eq!(keys(Scan::all().range(Excluded(b"a"), Included(b"b"))), all[2..5]);
    assert_eq!(keys(Scan::all().prefix(b"a").range(Unbounded, Excluded(b"a\xff\xff"))), all[1..3]);
    assert!(keys(Scan::all().range(Included(b"b"), Excluded(b"a"))).is_empty());
}

#[test]
fn a_large_scan_returns_each_key_once_despite_concurrent_writes() {
    let (_folder, db) = new_store("segment_size=1MiB");
    for number in 0..50_000u32 {
        db.put(&number.to_be_bytes(), &[1; 100]).unwrap();
    }
    let mut seen = Vec::new();
    for (step, entry) in db.scan(Scan::all()).unwrap().enumerate() {
        let (key, value) = entry.unwrap();
        assert_eq!(value, [1; 100]);
        seen.push(u32::from_be_bytes(key.try_into().unwrap()));
        db.put(&(step as u32 * 7 % 60_000).to_be_bytes(), b"new").unwrap();
        db.delete(&(step as u32 * 11 % 60_000).to_be_bytes()).unwrap();
        if step % 20_000 == 100 {
            db.compact().unwrap();
        }
    }
    seen.sort();
    assert_eq!(seen, (0..50_000).collect::<Vec<_>>());
    assert_eq!(db.stats().unwrap().snapshots, 0);
}

#[test]
fn a_keys_only_scan_and_a_full_scan_have_the_same_order() {
    // A small namespace, one that is read through its index, and one that is read in the order of the log.
    for (keys, deleted) in [(100, 0), (8_000, 0), (8_000, 7_000), (50_000, 100)] {
        let (_folder, db) = new_store("auto_compact=false");
        (0..keys).for_each(|number: u32| db.put(&number.to_be_bytes(), &number.to_be_bytes().repeat(25)).unwrap());
        for _ in 0..deleted {
            let (first, _) = db.scan(Scan::all().keys_only()).unwrap().next().unwrap().unwrap();
            assert!(db.delete(&first).unwrap());
        }
        let by_key: Vec<_> = db.scan(Scan::all().keys_only()).unwrap().map(|entry| entry.unwrap().0).collect();
        let by_value = db.scan(Scan::all()).unwrap().map(|entry| entry.unwrap().1[..4].to_vec());
        assert_eq!(by_key.len() as u32, keys - deleted);
        assert!(by_value.eq(by_key));
    }
}
