//! A store of each released format version must open with all its data in every later release.
//!
//! A sample is never regenerated. `v1/` holds every record type and flag, a blob, hints, a checkpoint, and a tail that
//! the manifest does not list. [`write_sample`] made it. `compressed.rs` has `v2/`, and `encrypted.rs` has `v3/`.

#[cfg(feature = "compression")]
mod compressed;
#[cfg(all(feature = "compression", feature = "encryption"))]
mod encrypted;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use hashkv::unstable::FORMAT_VERSION;
use hashkv::{Batch, Db, Reader, Scan, Writer, record_key};

type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

const YEAR_2900: Duration = Duration::from_millis(29_348_006_400_123);
const FILLERS: u32 = 2_600;

fn blob() -> Vec<u8> {
    (0..70_000).map(|place| (place % 251) as u8).collect()
}

fn filler(number: u32) -> (Vec<u8>, Vec<u8>) {
    (format!("filler {number}").into_bytes(), format!("{number:0>80}").into_bytes())
}

fn copy(from: &Path, to: &Path, wanted: impl Fn(&str) -> bool) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        if wanted(entry.file_name().to_str().unwrap()) {
            std::fs::write(to.join(entry.file_name()), std::fs::read(entry.path()).unwrap()).unwrap();
        }
    }
}

fn write_sample(destination: &Path) {
    let folder = tempfile::tempdir().unwrap();
    let open = || Db::open(folder.path(), "segment_size=64KiB,blob_threshold=1KiB,auto_compact=false".parse().unwrap());
    let db = open().unwrap();
    db.put(b"moved", b"garbage").unwrap();
    db.put(b"moved", b"by compaction").unwrap();
    db.compact().unwrap();
    db.put(b"", b"the empty key").unwrap();
    db.put(b"empty", b"").unwrap();
    db.put(b"blob", &blob()).unwrap();
    db.put(b"deleted", b"gone").unwrap();
    db.delete(b"deleted").unwrap();
    for name in ["cleared", "dropped"] {
        db.namespace(name).unwrap().put(b"key", b"gone").unwrap();
    }
    db.namespace("cleared").unwrap().clear().unwrap();
    db.drop_namespace("dropped").unwrap();
    let records = db.namespace("récords").unwrap();
    assert_eq!([b"one", b"two"].map(|value| records.insert_record(value, None).unwrap()), [1, 2]);
    records.delete_record(2).unwrap();
    let mut batch = Batch::new();
    batch.put_until(b"expired", b"gone", SystemTime::UNIX_EPOCH + Duration::from_secs(1)).unwrap();
    batch.put_until(b"expires", b"in 2900", SystemTime::UNIX_EPOCH + YEAR_2900).unwrap();
    for (key, value) in (0..FILLERS).map(filler) {
        batch.put(&key, &value).unwrap();
    }
    db.write(&batch).unwrap();
    let count = |ending: &str| {
        let names = std::fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().file_name());
        names.filter(|name| name.to_str().unwrap().ends_with(ending)).count()
    };
    while count(".hint") + 1 < count(".log") {
        std::thread::sleep(Duration::from_millis(10));
    }
    db.close().unwrap();

    let db = open().unwrap();
    db.namespace("tail").unwrap().put(b"synced", b"after the manifest").unwrap();
    db.sync().unwrap();
    db.namespace("tail").unwrap().put(b"unsynced", b"after the watermark").unwrap();
    copy(folder.path(), destination, |name| !matches!(name, "hashkv.lock" | "hashkv.reserve"));
}

fn check(db: &Db) {
    let contents = |name: &str| -> Contents {
        db.snapshot().unwrap().namespace(name).unwrap().scan(Scan::all()).unwrap().map(Result::unwrap).collect()
    };
    let pairs =
        |pairs: &[(&str, &str)]| -> Contents { pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect() };
    let mut expected =
        pairs(&[("", "the empty key"), ("empty", ""), ("moved", "by compaction"), ("expires", "in 2900")]);
    expected.extend((0..FILLERS).map(filler).chain([(b"blob".to_vec(), blob())]));
    assert_eq!(contents(""), expected);
    assert!(expected.iter().all(|(key, value)| db.get(key).unwrap().as_ref() == Some(value)));
    assert_eq!(db.namespaces().unwrap(), ["cleared", "récords", "tail"]);
    assert_eq!(contents("cleared"), pairs(&[]));
    assert_eq!(contents("récords"), Contents::from([(record_key(1).to_vec(), b"one".to_vec())]));
    assert_eq!(contents("tail"), pairs(&[("synced", "after the manifest"), ("unsynced", "after the watermark")]));
    let metadata = db.metadata(b"expires").unwrap().unwrap();
    assert_eq!(metadata.expires_at, Some(SystemTime::UNIX_EPOCH + YEAR_2900));
    let written_in = 1970 + metadata.written_at.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs() / 31_556_952;
    assert_eq!(written_in, 2026);
}

#[test]
fn version_1_opens_with_all_its_data_from_the_checkpoint_the_hints_or_only_the_log() {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format/v1");
    assert_eq!(hashkv::verify(&sample).unwrap().damage, []);
    for left_out in [&[][..], &[".index"], &[".index", ".hint"]] {
        let folder = tempfile::tempdir().unwrap();
        copy(&sample, folder.path(), |name| !left_out.iter().any(|ending| name.ends_with(ending)));
        check(&Db::open(folder.path(), "read_only=true,mmap=false".parse().unwrap()).unwrap());
        let db = Db::open(folder.path(), Default::default()).unwrap();
        check(&db);
        db.compact().unwrap();
        check(&db);
        assert!(db.insert_record(b"three", None).unwrap() > 2);
    }
}

#[test]
#[ignore = "run once, when a format version is released"]
fn write_the_sample_of_this_version() {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/format/v{FORMAT_VERSION}"));
    assert!(!sample.exists(), "a released sample must not change");
    write_sample(&sample);
}

#[test]
#[cfg(not(feature = "compression"))]
fn a_build_without_compression_refuses_version_2_and_the_option_with_clear_errors() {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format/v2");
    let folder = tempfile::tempdir().unwrap();
    copy(&sample, folder.path(), |_| true);
    let error = Db::open(folder.path(), Default::default()).unwrap_err();
    assert!(
        error.kind() == hashkv::ErrorKind::UnsupportedFormat && error.to_string().contains("compression"),
        "{error}"
    );
    assert!("compression=zstd".parse::<hashkv::Options>().unwrap_err().to_string().contains("built without"));
}
