//! `v3/` is an encrypted store with a passphrase. It has a dictionary, blobs, namespaces, tombstones and evicted keys.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use hashkv::{Db, Options, Reader, Scan, Secret, Writer};

use crate::{Contents, blob, copy};

fn sample() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format/v3")
}

fn secret() -> Secret {
    Secret::passphrase("the sample of format 3").unwrap()
}

fn open(path: &Path, options: &str) -> Db {
    let mut options: Options = format!("blob_threshold=1KiB,{options}").parse().unwrap();
    options.secret = Some(secret());
    Db::open(path, options).unwrap()
}

fn documents() -> Contents {
    let document =
        |number| format!("{{\"number\":{number},\"text\":\"a document that is much like all the other documents\"}}");
    (0..1_500).map(|number| (format!("{number}").into_bytes(), document(number).into_bytes())).collect()
}

fn others() -> Contents {
    let noise = std::iter::repeat_with({
        let mut state = 1_u64;
        move || {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 56) as u8
        }
    });
    Contents::from([
        (b"".to_vec(), Vec::new()),
        (b"shrinks".to_vec(), blob()),
        (b"noise".to_vec(), noise.take(2_000).collect()),
    ])
}

fn check(db: &Db) {
    let contents = |db: &Db| db.scan(Scan::all()).unwrap().map(Result::unwrap).collect::<Contents>();
    assert_eq!(db.namespaces().unwrap(), ["récords"]);
    assert!(contents(db) == others() && contents(&db.namespace("récords").unwrap()) == documents());
}

#[test]
fn version_3_opens_with_all_its_data() {
    let report = hashkv::verify_with_secret(sample(), Some(&secret()), &mut |_| ControlFlow::Continue(())).unwrap();
    assert_eq!(report.damage, []);
    let folder = tempfile::tempdir().unwrap();
    copy(&sample(), folder.path(), |_| true);
    let db = open(folder.path(), "");
    check(&db);
    db.compact().unwrap();
    check(&db);
}

#[test]
#[ignore = "run once, when a format version is released"]
fn write_the_sample_of_this_version() {
    assert!(!sample().exists(), "a released sample must not change");
    let folder = tempfile::tempdir().unwrap();
    let db = open(folder.path(), "max_size=1MiB");
    (0..5_000_u32).for_each(|number| db.put(&number.to_le_bytes(), &[0; 200]).unwrap());
    assert!(db.count().unwrap() < 5_000);
    db.clear().unwrap();
    db.close().unwrap();

    let db = open(folder.path(), "compression=zstd");
    documents().iter().for_each(|(key, value)| db.namespace("récords").unwrap().put(key, value).unwrap());
    db.compact().unwrap();
    db.pause_compaction().unwrap();
    others().iter().for_each(|(key, value)| db.put(key, value).unwrap());
    db.namespace("dropped").unwrap().put(b"key", b"gone").unwrap();
    db.drop_namespace("dropped").unwrap();
    db.put(b"deleted", b"gone").unwrap();
    db.delete(b"deleted").unwrap();
    db.close().unwrap();
    copy(folder.path(), &sample(), |name| !matches!(name, "hashkv.lock" | "hashkv.reserve" | "hashkv.reads"));
}
