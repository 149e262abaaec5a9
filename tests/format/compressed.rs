//! `v2/` holds each form of compressed value, a listed dictionary, and each change of dictionaries. One is added in a
//! tail that the manifest does not list.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hashkv::unstable::COMPRESSED_FORMAT_VERSION;
use hashkv::{Db, Reader, Scan, Writer};

use super::{Contents, blob, copy};

fn sample() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/format/v{COMPRESSED_FORMAT_VERSION}"))
}

fn documents(numbers: Range<u32>) -> Contents {
    let document = |number| format!(r#"{{"id":{number},"status":"shipped","carrier":"post","items":["tea","cake"]}}"#);
    numbers.map(|number| (number.to_string().into_bytes(), document(number).into_bytes())).collect()
}

/// Values without a dictionary: a block, a frame, an uncompressed value, and a blob whose last piece is uncompressed.
fn others() -> Contents {
    let values = [
        ("block", blob()[..2_000].to_vec()),
        ("frame", blob()),
        ("plain", b"tea".into()),
        ("blob", blob().repeat(2)[..131_080].to_vec()),
    ];
    values.into_iter().map(|(key, value)| (key.into(), value)).collect()
}

fn count_dictionaries(folder: &Path) -> usize {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|ending| ending == "dict")).count()
}

#[test]
fn version_2_opens_with_all_its_data_and_can_be_compressed_or_decompressed() {
    assert_eq!(hashkv::verify(sample()).unwrap().damage, []);
    let check = |db: &Db| {
        for (name, expected) in [("", documents(0..1_000)), ("others", others()), ("tail", documents(0..1_010))] {
            let namespace = db.snapshot().unwrap().namespace(name).unwrap().scan(Scan::all());
            assert!(namespace.unwrap().map(Result::unwrap).collect::<Contents>() == expected, "namespace {name:?}");
        }
    };
    let folder = tempfile::tempdir().unwrap();
    copy(&sample(), folder.path(), |_| true);
    check(&Db::open(folder.path(), "read_only=true,mmap=false".parse().unwrap()).unwrap());
    for (options, dictionaries) in [("compression=zstd", 2), ("", 0)] {
        let db = Db::open(folder.path(), options.parse().unwrap()).unwrap();
        db.compact().unwrap();
        check(&db);
        assert_eq!(count_dictionaries(folder.path()), dictionaries);
    }
}

#[test]
#[ignore = "run once, when a format version is released"]
fn write_the_sample_of_this_version() {
    assert!(!sample().exists(), "a released sample must not change");
    let folder = tempfile::tempdir().unwrap();
    let open = || Db::open(folder.path(), "compression=zstd,blob_threshold=100KiB".parse().unwrap()).unwrap();
    let fill = |db: &Db, name: &str, contents: Contents| {
        for (key, value) in &contents {
            db.namespace(name).unwrap().put(key, value).unwrap();
        }
    };
    let wait_for_dictionaries = |count| {
        while count_dictionaries(folder.path()) != count {
            std::thread::sleep(Duration::from_millis(10));
        }
    };
    let db = open();
    for name in ["", "dropped"] {
        fill(&db, name, documents(0..1_000));
    }
    db.compact().unwrap();
    db.namespace("tail").unwrap();
    fill(&db, "others", others());
    db.drop_namespace("dropped").unwrap();
    wait_for_dictionaries(1);
    db.close().unwrap();

    let db = open();
    db.pause_compaction().unwrap();
    for _ in 0..3 {
        fill(&db, "tail", documents(0..1_000));
    }
    wait_for_dictionaries(2);
    // This waits for the work that is under way.
    db.pause_compaction().unwrap();
    fill(&db, "tail", documents(1_000..1_010));
    copy(folder.path(), &sample(), |name| !matches!(name, "hashkv.lock" | "hashkv.reserve"));
}
