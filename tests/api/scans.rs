use std::ops::Bound::{Excluded, Included, Unbounded};

use hashkv::{Db, ErrorKind, Reader, Scan, Writer};

use crate::{assert_fails, files, names_ending, new_store, open, reopen};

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

/// Puts keys in a scattered order, and returns them sorted. Each value is "value of " and its key.
fn put_scattered_keys(db: &Db, count: u64) -> Vec<Vec<u8>> {
    let key = |number: u64| format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15)).into_bytes();
    let mut keys: Vec<_> = (0..count).map(key).collect();
    for key in &keys {
        db.put(key, &[b"value of ", &key[..]].concat()).unwrap();
    }
    keys.sort();
    keys
}

#[test]
fn fetching_many_entries_gives_the_same_as_one_at_a_time() {
    for options in ["ordered=true", "ordered=false", "ordered=true,mmap=false,blob_threshold=4KiB"] {
        let (_folder, db) = new_store(options);
        put_scattered_keys(&db, 1_000);
        db.put(b"8 large", &vec![7; 1 << 20]).unwrap();
        let transaction = db.transaction().unwrap();
        transaction.put(b"5 pending", b"new").unwrap();
        for reader in [&db as &dyn Reader, &transaction] {
            for (scan, most) in
                [(Scan::all(), 7), (Scan::all().sorted(), 5_000), (Scan::all().reverse().keys_only(), 97)]
            {
                let one_at_a_time: Vec<_> = reader.scan(scan.clone()).unwrap().map(Result::unwrap).collect();
                let mut cursor = reader.scan(scan).unwrap();
                let mut fetched = Vec::new();
                loop {
                    let entries = cursor.next_entries(most).unwrap();
                    assert!(entries.len() <= most);
                    if entries.len() == 0 {
                        break;
                    }
                    fetched.extend(entries.map(|entry| (entry.key.to_vec(), entry.value.to_vec())));
                }
                assert!(fetched.len() >= 1_001 && fetched == one_at_a_time, "{options}");
            }
        }
        assert_fails(db.scan(Scan::all()).unwrap().next_entries(0), ErrorKind::InvalidArgument, "at least one");
    }
}

#[test]
fn the_first_scan_after_an_open_reads_any_part_of_the_saved_order() {
    let (_folder, db) = new_store("ordered=true");
    let all = put_scattered_keys(&db, 70_000);
    assert!(db.scan(Scan::all().sorted()).unwrap().next().is_some());
    db.close().unwrap();
    let first_scan = |scan: Scan| {
        let reader = open(db.path(), "ordered=true,read_only=true");
        reader.scan(scan.keys_only()).unwrap().map(|entry| entry.unwrap().0).collect::<Vec<_>>()
    };
    for at in [0, 19_000, 45_000, 69_999] {
        assert!(first_scan(Scan::all().range(Included(&all[at]), Unbounded)) == all[at..]);
        assert!(
            first_scan(Scan::all().range(Unbounded, Excluded(&all[at])).reverse()).iter().eq(all[..at].iter().rev())
        );
    }
    assert!(first_scan(Scan::all().reverse()).iter().eq(all.iter().rev()));

    // Damage in the last block is met only after the scan has returned most of the keys.
    let mut checkpoint = std::fs::read(db.path().join("hashkv.index")).unwrap();
    let near_end = checkpoint.len() - 100;
    checkpoint[near_end] ^= 1;
    std::fs::write(db.path().join("hashkv.index"), checkpoint).unwrap();
    assert!(first_scan(Scan::all().sorted()) == all);
}

#[test]
fn compact_writes_an_ordered_store_in_key_order_once() {
    let (_folder, db) = new_store("ordered=true,segment_size=64KiB");
    let all = put_scattered_keys(&db, 5_000);
    db.compact().unwrap();
    let db = reopen(db);
    let segments = files(db.path()).into_iter().filter(|(name, _)| name.ends_with(".log"));
    let log: Vec<u8> = segments.flat_map(|(_, bytes)| bytes).collect();
    let in_log_order: Vec<_> = log.windows(25).filter_map(|bytes| bytes.strip_prefix(b"value of ")).collect();
    assert!(in_log_order == all);

    let mut before = names_ending(db.path(), ".log");
    db.compact().unwrap();
    let mut after = names_ending(db.path(), ".log");
    before.sort();
    after.sort();
    assert_eq!(before, after);
}
