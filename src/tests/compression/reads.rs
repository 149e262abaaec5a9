use std::io::{Read, Seek, SeekFrom};
use std::time::Duration;

use fastrand::Rng;

use super::{KEYS, ON, check, compressed_store, document, fill, format_version, open, random_bytes, ratio};
use crate::api::{Batch, Db, Reader, Scan, Writer};
use crate::base::ErrorKind;
use crate::tests::fixture::{Fixture, text};

/// Returns values near each length threshold, and a blob in which only some pieces are compressible.
fn values() -> Vec<Vec<u8>> {
    let mut rng = Rng::with_seed(1);
    let lens = [0, 15, 16, 255, 256, 65_535, 65_536, 65_537, 140_000, 262_144, 262_145, 327_680, 700_001];
    let mut values: Vec<_> =
        lens.into_iter().flat_map(|len| [text(&mut rng, len), vec![0; len], random_bytes(1, len)]).collect();
    values.extend([
        document(1, 9_999),
        [random_bytes(2, 150_000), text(&mut rng, 200_000), random_bytes(3, 70_000)].concat(),
    ]);
    values
}

fn check_every_read(reader: &dyn Reader, values: &[Vec<u8>]) {
    let mut rng = Rng::with_seed(2);
    for (key, value) in (0..).map(|key| [0xff, key]).zip(values) {
        assert!(reader.get(&key).unwrap().unwrap() == *value);
        assert!(reader.get_many(&[&key, b"absent"]).unwrap() == [Some(value.clone()), None]);
        assert!(*reader.get_pinned(&key).unwrap().unwrap() == **value);
        assert_eq!(reader.metadata(&key).unwrap().unwrap().size, value.len() as u64);
        let mut buffer = vec![7; value.len() + 100];
        assert_eq!(reader.get_into(&key, &mut buffer[..value.len() / 2]).unwrap(), Some(value.len()));
        assert!(buffer.iter().all(|&byte| byte == 7));
        assert_eq!(reader.get_into(&key, &mut buffer).unwrap(), Some(value.len()));
        assert!(buffer == [&value[..], &[7; 100]].concat());
        let mut stream = reader.open_value(&key).unwrap().unwrap();
        for _ in 0..4 {
            let start = rng.usize(..=value.len());
            let max_len = rng.usize(..150_000);
            let mut read = Vec::new();
            stream.seek(SeekFrom::End(start as i64 - value.len() as i64)).unwrap();
            stream.by_ref().take(max_len as u64).read_to_end(&mut read).unwrap();
            assert!(read == value[start..value.len().min(start + max_len)]);
        }
    }
    let mut cursor = reader.scan(Scan::all().prefix(&[0xff]).sorted()).unwrap();
    let mut expected = values.iter();
    while let Some(entry) = cursor.next_entry().unwrap() {
        assert!(entry.value == expected.next().unwrap() && entry.metadata.size == entry.value.len() as u64);
    }
    assert_eq!(expected.len(), 0);
}

fn write_by_put_batch_and_stream(db: &Db, values: &[Vec<u8>], shift: u8) {
    for (key, value) in (0..).map(|key| [0xff, key]).zip(values) {
        match (key[1] / 3 + shift) % 3 {
            0 => db.put(&key, value).unwrap(),
            1 => {
                let mut batch = Batch::new();
                batch.put(&key, value).and_then(|()| db.write(&batch)).unwrap();
            }
            _ => {
                let mut stream = db.create_value(&key, None).unwrap();
                for chunk in value.chunks(50_000) {
                    stream.append(chunk).unwrap();
                }
                stream.commit().unwrap();
            }
        }
    }
}

#[test]
fn every_read_method_returns_the_original_bytes_and_sizes() {
    let fixture = Fixture::new();
    let values = values();
    let db = compressed_store(&fixture);
    let follower = open(&fixture, "read_only=true,mmap=false,ordered=true");
    for shift in 0..3 {
        write_by_put_batch_and_stream(&db, &values, shift);
        check_every_read([&db, &follower, &db.snapshot().unwrap() as &dyn Reader][usize::from(shift)], &values);
    }
    assert!(ratio(&db) > 2.0);
    let transaction = db.transaction().unwrap();
    for (key, value) in (0..).map(|key| [0xff, key]).zip(&values) {
        assert!(transaction.set_ttl(&key, Some(Duration::from_secs(99))).unwrap());
        assert!(!transaction.compare_and_swap(&key, Some(&[&value[..], b"!"].concat()), None, None).unwrap());
    }
    check_every_read(&transaction, &values);
    transaction.commit().unwrap();
    check_every_read(&db, &values);
    db.put(b"count", &[&[b' '; 50][..], b"41"].concat()).unwrap();
    assert_eq!(db.increment(b"count", 1, None).unwrap(), 42);
    assert!(db.compare_and_swap(&[0; 4], Some(&document(1, 0)), Some(&document(1, 5)), None).unwrap());
    assert_eq!(db.take(&[0; 4]).unwrap(), Some(document(1, 5)));
}

#[test]
fn compaction_compresses_an_existing_store_and_decompresses_it_again() {
    let fixture = Fixture::new();
    let values = values();
    let db = open(&fixture, "");
    fill(&db, 1, KEYS);
    write_by_put_batch_and_stream(&db, &values, 0);
    let plain = db.stats().unwrap();
    let written = db.metadata(&[0xff, 36]).unwrap();
    db.close().unwrap();
    assert_eq!((format_version(&fixture), plain.compression_ratio), (1, 1.0));
    for (options, version) in [(ON, 2), ("", 1)] {
        let db = open(&fixture, options);
        let before = db.snapshot().unwrap();
        db.compact().unwrap();
        for reader in [&db as &dyn Reader, &before] {
            check(reader, 1, KEYS);
            check_every_read(reader, &values);
        }
        let stats = db.stats().unwrap();
        assert!(if version == 2 {
            stats.live_bytes < plain.live_bytes / 2
        } else {
            stats.live_bytes == plain.live_bytes
        });
        assert_eq!(db.metadata(&[0xff, 36]).unwrap(), written);
        drop(before);
        let segments = db.stats().unwrap().segments;
        db.compact().unwrap();
        assert_eq!(db.stats().unwrap().segments, segments, "a second compaction finds nothing to do");
        db.close().unwrap();
        assert_eq!((format_version(&fixture), fixture.names(".dict").len()), (version, usize::from(version) - 1));
    }
}

#[test]
fn a_value_that_does_not_shrink_is_stored_as_it_is() {
    let live_bytes = ["", ON].map(|options| {
        let fixture = Fixture::new();
        let db = open(&fixture, options);
        for key in 0..2_000u32 {
            db.put(&key.to_be_bytes(), &random_bytes(key.into(), 100)).unwrap();
        }
        db.put(b"blob", &random_bytes(0, 300_000)).unwrap();
        db.compact().unwrap();
        assert!(ratio(&db) == 1.0 && fixture.names(".dict").is_empty());
        db.stats().unwrap().live_bytes
    });
    assert_eq!(live_bytes[0], live_bytes[1]);
}

#[test]
fn compressing_what_a_transaction_has_read_is_no_conflict() {
    let fixture = Fixture::new();
    let db = open(&fixture, "");
    fill(&db, 1, KEYS);
    db.put(b"blob", &[7; 300_000]).unwrap();
    db.close().unwrap();
    let db = open(&fixture, ON);
    let transaction = db.transaction().unwrap();
    let renewal = db.transaction().unwrap();
    renewal.set_ttl(b"blob", Some(Duration::from_secs(99))).unwrap();
    check(&transaction, 1, KEYS);
    assert!(transaction.contains(b"blob").unwrap() && transaction.count().unwrap() > 0);
    db.compact().unwrap();
    assert!(ratio(&db) > 8.0);
    transaction.put(b"key", b"value").and_then(|()| transaction.commit()).unwrap();
    assert_eq!(renewal.commit().unwrap_err().kind(), ErrorKind::Conflict, "it names a blob that is gone");
}
