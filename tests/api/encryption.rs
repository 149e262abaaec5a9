//! Encrypted stores: keys, what their files show, and copies.

use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use hashkv::{ChangeFilter, Db, ErrorKind, Options, Reader, Result, Scan, Secret, Writer, reencrypt, rekey};

use crate::{assert_fails, contents, files, names_ending, open, text};

fn key(byte: u8) -> Secret {
    Secret::key(&[byte; 32]).unwrap()
}

fn open_with(path: &Path, options: &str, secret: &Secret) -> Result<Db> {
    let mut options: Options = options.parse().unwrap();
    options.secret = Some(secret.clone());
    Db::open(path, options)
}

fn copy(from: &Path, to: &Path, old: Option<&Secret>, new: Option<&Secret>) -> Result<u64> {
    reencrypt(from, to, old, new, &mut |_| ControlFlow::Continue(()))
}

/// The extensions of the files that hold the word "private".
fn leaks(path: &Path) -> Vec<String> {
    let leaking = files(path).into_iter().filter(|(_, bytes)| bytes.windows(7).any(|word| word == b"private"));
    let mut extensions: Vec<_> = leaking.map(|(name, _)| name.split_once('.').unwrap().1.to_owned()).collect();
    extensions.sort();
    extensions.dedup();
    extensions
}

#[test]
fn no_file_shows_a_key_a_value_or_a_name() {
    check_for_leaks("compression=off", ["blob", "index", "log", "manifest"]);
}

#[test]
#[cfg(feature = "compression")]
fn no_file_of_a_compressed_store_shows_a_key_a_value_or_a_name() {
    check_for_leaks("compression=zstd", ["blob", "dict", "log", "manifest"]);
}

/// Fills a plain store and an encrypted one alike. The plain one must leak from the files with these extensions.
fn check_for_leaks(options: &str, leaking: [&str; 4]) {
    let folder = tempfile::tempdir().unwrap();
    let options = &format!("{options},ordered=true,segment_size=1MiB,blob_threshold=1KiB,keep_changes=1h");
    let (plain, encrypted) = (folder.path().join("plain"), folder.path().join("encrypted"));
    for db in [open(&plain, options), open_with(&encrypted, options, &key(1)).unwrap()] {
        let users = db.namespace("private users").unwrap();
        for number in 0..10_000 {
            let value = format!("{{\"private\":{number},\"note\":\"much like the values around it\"}}");
            users.put(format!("{number} private").as_bytes(), value.as_bytes()).unwrap();
        }
        let noise = std::iter::repeat_with(|| fastrand::u8(..)).take(5_000);
        db.put(b"large", &noise.chain(*b"private").collect::<Vec<_>>()).unwrap();
        db.namespace("private and dropped").unwrap();
        db.drop_namespace("private and dropped").unwrap();
        assert_eq!(users.scan(Scan::all().sorted()).unwrap().count(), 10_000);
        db.compact().unwrap();
        db.close().unwrap();
    }
    assert_eq!(leaks(&plain), leaking);
    assert_eq!(leaks(&encrypted), [""; 0]);
    assert!(leaking.iter().all(|extension| !names_ending(&encrypted, extension).is_empty()));

    let users = open_with(&encrypted, options, &key(1)).unwrap().namespace("private users").unwrap();
    let last = users.scan(Scan::all().sorted()).unwrap().last().unwrap().unwrap();
    assert_eq!(last.0, b"9999 private");
    assert_eq!(hashkv::verify(&encrypted).unwrap().damage, []);
}

#[test]
fn a_wrong_or_missing_key_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path();
    open_with(path, "", &key(1)).unwrap().put(b"a", b"1").unwrap();
    let before = files(path);
    for options in ["", "read_only=true", "shared=true"] {
        assert_fails(Db::open(path, options.parse().unwrap()), ErrorKind::WrongKey, "no key");
        assert_fails(open_with(path, options, &key(2)), ErrorKind::WrongKey, "another key");
    }
    assert_fails(open_with(path, "", &Secret::passphrase("words").unwrap()), ErrorKind::WrongKey, "a passphrase was");
    assert_fails(rekey(path, &key(2), &key(3)), ErrorKind::WrongKey, "another key");
    assert_fails(hashkv::repair(path, path.with_extension("copy")), ErrorKind::WrongKey, "no key");
    assert!(files(path) == before && !path.with_extension("copy").exists());
}

#[test]
fn a_key_for_a_plain_store_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    open(folder.path(), "").close().unwrap();
    assert_fails(open_with(folder.path(), "", &key(1)), ErrorKind::WrongKey, "is not encrypted");
    assert_fails(rekey(folder.path(), &key(1), &key(2)), ErrorKind::WrongKey, "is not encrypted");
}

#[test]
fn a_key_file_is_read_in_the_forms_that_people_save() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("Shop Key");
    let hex = "aB".repeat(32);
    let utf16: Vec<u8> = format!("\u{feff}{hex}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let wrapped = format!("{}\n{}\n", &hex[..60], &hex[60..]);
    for form in [vec![0xab; 32], format!("\u{feff}{hex}\r\n").into(), wrapped.into(), hex.clone().into(), utf16] {
        std::fs::write(&file, form).unwrap();
        assert_eq!(Secret::from_key_file(&file).unwrap(), key(0xab));
    }
    let options = format!("key_file={}", file.display());
    for form in [&b""[..], &[0xab; 31], &hex.as_bytes()[1..], &[b'a'; 5_000]] {
        std::fs::write(&file, form).unwrap();
        assert_fails(
            Db::open(folder.path().join("store"), options.parse().unwrap()),
            ErrorKind::InvalidOption,
            "Shop Key",
        );
    }
    assert!(!folder.path().join("store").exists());

    std::fs::write(&file, "\u{feff} two words \r\n").unwrap();
    assert_eq!(Secret::from_passphrase_file(&file).unwrap(), Secret::passphrase(" two words ").unwrap());
    assert_fails(Secret::passphrase(""), ErrorKind::InvalidOption, "empty");
}

#[test]
fn a_key_is_never_shown_or_saved() {
    let folder = tempfile::tempdir().unwrap();
    let (path, file) = (folder.path().join("store"), folder.path().join("key"));
    let db = open_with(&path, "", &key(0x5a)).unwrap();
    assert!(db.is_encrypted() && db.options().secret.is_none());
    assert_eq!(format!("{:?}", key(0x5a)), "Secret(..)");
    db.close().unwrap();

    std::fs::write(&file, [0x5a; 32]).unwrap();
    let db = open(&path, &format!("ordered=true,key_file={}", file.display()));
    db.save_options().unwrap();
    crate::reopen(db).close().unwrap();
    assert_fails(Db::open(&path, Options::default()), ErrorKind::WrongKey, "no key");
    for name in ["key", "passphrase", "key_file"] {
        let error = format!("{name}={}", "5a".repeat(32)).parse::<Options>().unwrap_err().to_string();
        assert!(error.contains("key_file=PATH") && !error.contains("5a5a"), "{error}");
    }
}

#[test]
fn a_rekey_beside_a_writer_rewrites_only_the_wrapped_keys() {
    let folder = tempfile::tempdir().unwrap();
    let (path, backup) = (folder.path().join("store"), folder.path().join("backup"));
    let passphrase = Secret::passphrase("correct horse").unwrap();
    let db = open_with(&path, "", &key(1)).unwrap();
    db.put(b"before", b"1").unwrap();
    db.backup(&backup).unwrap();
    rekey(&path, &key(1), &passphrase).unwrap();
    db.put(b"after", b"2").unwrap();
    assert_fails(open_with(&path, "read_only=true", &key(1)), ErrorKind::WrongKey, "with a passphrase");
    assert_eq!(contents(&open_with(&path, "read_only=true", &passphrase).unwrap()), contents(&db));

    assert_eq!(open_with(&backup, "read_only=true", &key(1)).unwrap().count().unwrap(), 1);
    db.backup(&backup).unwrap();
    assert_eq!(open_with(&backup, "read_only=true", &passphrase).unwrap().count().unwrap(), 2);
    db.close().unwrap();

    let before = files(&path);
    rekey(&path, &passphrase, &key(2)).unwrap();
    let mut changed = files(&path);
    // Taking a lock may write to the lock file, which holds no data.
    changed.retain(|name, bytes| name != "hashkv.lock" && before[name] != *bytes);
    assert_eq!(changed.into_keys().collect::<Vec<_>>(), names_ending(&path, ".keys"));
}

#[test]
fn reencrypt_encrypts_replaces_the_data_keys_and_decrypts() {
    let folder = tempfile::tempdir().unwrap();
    let [plain, first, second, last] = ["plain", "first", "second", "last"].map(|name| folder.path().join(name));
    let db = open(&plain, "ordered=true,blob_threshold=1KiB");
    db.save_options().unwrap();
    db.put_with_ttl(b"private", b"1", Some(Duration::from_secs(999))).unwrap();
    db.namespace("private").unwrap().put(b"large", &b"private".repeat(30_000)).unwrap();
    let metadata = db.metadata(b"private").unwrap();
    assert_fails(copy(&plain, &first, None, Some(&key(1))), ErrorKind::Locked, "close it first");
    db.close().unwrap();

    assert_eq!(copy(&plain, &first, None, Some(&key(1))).unwrap(), 2);
    assert_eq!(leaks(&first), [""; 0]);
    copy(&first, &second, Some(&key(1)), Some(&key(1))).unwrap();
    assert_fails(copy(&second, &last, Some(&key(2)), None), ErrorKind::WrongKey, "another key");
    copy(&second, &last, Some(&key(1)), None).unwrap();
    let db = open(&last, "");
    assert!(db.options().ordered && db.metadata(b"private").unwrap() == metadata);
    assert_eq!(text(&db.namespace("private").unwrap(), "large").unwrap(), "private".repeat(30_000));

    std::fs::remove_file(first.join(&names_ending(&first, ".blob")[0])).unwrap();
    let refused = folder.path().join("refused");
    assert_fails(copy(&first, &refused, Some(&key(1)), None), ErrorKind::Corruption, ".blob");
    assert_fails(Db::open(&refused, "create=false".parse().unwrap()), ErrorKind::NoStore, "no store");
}

#[test]
fn large_values_are_read_at_any_offset_and_lent_values_outlive_the_store() {
    let folder = tempfile::tempdir().unwrap();
    let options =
        if cfg!(feature = "compression") { "blob_threshold=100KiB,compression=zstd" } else { "blob_threshold=100KiB" };
    let db = open_with(folder.path(), options, &key(1)).unwrap();
    let mut feed = db.changes(db.bookmark().unwrap(), ChangeFilter::default()).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for len in [0, 70_000, 131_072, 400_001] {
        // Every other piece can be compressed.
        let value: Vec<u8> = (0..len).map(|at| if at >> 16 & 1 == 0 { random.u8(..) } else { 0 }).collect();
        let mut writer = db.create_value(b"key", None).unwrap();
        value.chunks(9_999).for_each(|piece| writer.append(piece).unwrap());
        writer.commit().unwrap();
        let reader = db.open_value(b"key").unwrap().unwrap();
        for offset in [0, 65_535, 65_536, 131_000, len].map(|offset| offset.min(len)) {
            let mut buffer = vec![0; 70_000];
            let read = reader.read_at(offset as u64, &mut buffer).unwrap();
            assert!(buffer[..read] == value[offset..len.min(offset + 70_000)]);
        }
        let mut buffer = vec![0; len];
        assert!(db.get_into(b"key", &mut buffer).unwrap() == Some(len) && buffer == value);
        db.sync().unwrap();
        assert!(feed.next_commit(None).unwrap().unwrap().change(0).unwrap().value == Some(&value));
    }
    db.put(b"small", b"value").unwrap();
    let pinned = db.get_pinned(b"small").unwrap().unwrap();
    db.close().unwrap();
    assert_eq!(&*pinned, b"value");
}
