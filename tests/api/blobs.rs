use std::io::{Read, Seek, SeekFrom, Write};
use std::time::Duration;

use hashkv::{Reader, Writer};

use crate::{eventually, names_ending, new_store, reopen};

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|place| (place % 251) as u8).collect()
}

#[test]
fn a_stream_reads_back_in_any_range() {
    let (_folder, db) = new_store("blob_threshold=64KiB");
    for len in [0, 10, 65_536, 65_537, 1_300_000] {
        let value = pattern(len);
        let mut writer = db.create_value(b"key", None).unwrap();
        for piece in value.chunks(50_001) {
            writer.write_all(piece).unwrap();
        }
        writer.commit().unwrap();
        assert_eq!(db.get(b"key").unwrap().as_ref(), Some(&value));
        let mut reader = db.open_value(b"key").unwrap().unwrap();
        for (offset, wanted) in [(0, 5), (65_530, 12), (65_536, 65_536), (1, 1_200_000), (len, 1), (len + 9, 1)] {
            let mut buffer = vec![0; wanted];
            let read = reader.read_at(offset as u64, &mut buffer).unwrap();
            assert_eq!(buffer[..read], value[offset.min(len)..len.min(offset + wanted)]);
        }
        let mut rest = Vec::new();
        reader.seek(SeekFrom::End(-(len as i64) / 2)).unwrap();
        reader.read_to_end(&mut rest).unwrap();
        assert_eq!(rest, value[len - len / 2..]);
    }
}

#[test]
fn a_blob_is_never_copied_and_is_removed_with_its_last_reference() {
    let (_folder, db) = new_store("blob_threshold=64KiB");
    db.put(b"key", &pattern(100_000)).unwrap();
    let blobs = names_ending(db.path(), ".blob");
    assert_eq!(blobs.len(), 1);
    db.set_ttl(b"key", Some(Duration::from_secs(3_600))).unwrap();
    db.compact().unwrap();
    let db = reopen(db);
    assert_eq!(names_ending(db.path(), ".blob"), blobs);

    let reader = db.open_value(b"key").unwrap().unwrap();
    db.delete(b"key").unwrap();
    eventually(|| names_ending(db.path(), ".blob").is_empty());
    assert_eq!(reader.read_at(0, &mut vec![0; 200_000]).unwrap(), 100_000);
}

#[test]
fn an_abandoned_or_conflicting_write_leaves_no_blob() {
    let (_folder, db) = new_store("blob_threshold=1KiB");
    let mut writer = db.create_value(b"dropped", None).unwrap();
    writer.append(&pattern(5_000)).unwrap();
    drop(writer);
    let transaction = db.transaction().unwrap();
    assert!(transaction.put_if_absent(b"key", &pattern(5_000), None).unwrap());
    db.put(b"key", b"").unwrap();
    transaction.commit().unwrap_err();
    assert_eq!((db.count().unwrap(), names_ending(db.path(), ".blob")), (1, vec![]));
}
