use super::{KEYS, ON, check, compressed_store, document, fill, format_version, open, ratio};
use crate::api::{Reader, Writer, repair, verify};
use crate::base::ErrorKind;
use crate::log::compression::Compressed;
use crate::log::names;
use crate::tests::fixture::{Fixture, log_end, maintain};

#[test]
fn one_damaged_byte_in_a_dictionary_loses_no_value_and_compaction_repairs_it() {
    let fixture = Fixture::new();
    compressed_store(&fixture).close().unwrap();
    let name = fixture.names(".dict").remove(0);
    let len = fixture.files()[&name].len();
    let places = (0..70).chain([700, len / 2 - 1]);
    for at in places.flat_map(|at| [at, len / 2 + at]) {
        fixture.edit(&name, |bytes| bytes[at] ^= 3);
        check(&open(&fixture, "read_only=true"), 1, 0..20);
        let damage = verify(&fixture.path).unwrap().damage;
        assert!(damage.len() == 1 && damage[0].file == name, "{damage:?}");
        fixture.edit(&name, |bytes| bytes[at] ^= 3);
    }
    fixture.edit(&name, |bytes| bytes[100] ^= 1);
    let report = repair(&fixture.path, &fixture.copy).unwrap();
    assert_eq!((report.keys, report.suspect_keys.len()), (KEYS.end.into(), 0));
    check(&fixture.open_copy(), 1, KEYS);
    let db = open(&fixture, ON);
    let backup = fixture.copy.with_file_name("backup");
    db.backup(&backup).and_then(|_| db.compact()).unwrap();
    assert!([&fixture.path, &backup].iter().all(|path| verify(path).unwrap().is_sound()));
}

#[test]
fn writes_stop_using_a_dictionary_whose_file_has_vanished() {
    let fixture = Fixture::new();
    let db = compressed_store(&fixture);
    fixture.remove(".dict");
    // Maintenance checks for missing files only every few seconds.
    let dictionaries = db.instance.engine().unwrap().current_state().view.files.dictionaries.clone();
    let is_used = || db.instance.enter(|_, guard| Ok(dictionaries.current(0, guard).is_some())).unwrap();
    for _ in (0..1_000).take_while(|_| is_used()) {
        std::thread::sleep(std::time::Duration::from_millis(50));
        maintain(&db);
    }
    fill(&db, 1, 0..10);
    check(&open(&fixture, "read_only=true"), 1, 0..10);
}

#[test]
fn a_damaged_blob_does_not_keep_the_rest_from_being_compressed() {
    let fixture = Fixture::new();
    let db = open(&fixture, "");
    db.put(b"blob", &[7; 300_000]).unwrap();
    fill(&db, 1, KEYS);
    db.close().unwrap();
    fixture.edit(&fixture.names(".blob")[0], |bytes| bytes[100] ^= 1);
    let db = open(&fixture, ON);
    db.compact().unwrap();
    assert!(ratio(&db) > 1.5 && db.get(b"blob").unwrap_err().kind() == ErrorKind::Corruption);
}

#[test]
fn a_missing_dictionary_is_named_in_the_read_error_and_writes_still_work() {
    let fixture = Fixture::new();
    compressed_store(&fixture).close().unwrap();
    let name = fixture.names(".dict").remove(0);
    fixture.remove(".dict");
    let db = open(&fixture, ON);
    let error = db.get(&[0; 4]).unwrap_err();
    assert!(error.kind() == ErrorKind::Corruption && error.to_string().contains(&name), "{error}");
    fill(&db, 1, 0..10);
    check(&db, 1, 0..10);
    db.close().unwrap();
    let report = repair(&fixture.path, &fixture.copy).unwrap();
    assert_eq!((report.keys, report.suspect_keys.len(), report.damage.len()), (10, KEYS.len() - 10, 1));
    let db = open(&fixture, ON);
    fill(&db, 1, KEYS);
    db.compact().unwrap();
    assert!(ratio(&db) > 4.0 && verify(&fixture.path).unwrap().is_sound());
}

#[test]
fn repair_finds_the_dictionaries_without_the_manifest_and_compresses_the_new_store() {
    let fixture = Fixture::new();
    compressed_store(&fixture).close().unwrap();
    fixture.remove(names::MANIFEST);
    assert_eq!(repair(&fixture.path, &fixture.copy).unwrap().keys, u64::from(KEYS.end));
    check(&fixture.open_copy(), 1, KEYS);
    assert!(ratio(&fixture.open_copy()) > 4.0);
}

#[test]
fn a_damaged_record_fails_its_checksum_before_it_is_decoded() {
    let fixture = Fixture::new();
    let db = compressed_store(&fixture);
    let (file, start) = log_end(&db);
    db.put(b"key", &document(1, 0)).unwrap();
    for at in start + 17..log_end(&db).1 {
        let flip = || {
            use std::os::unix::fs::FileExt;
            let file = std::fs::File::options().read(true).write(true).open(fixture.path.join(&file)).unwrap();
            let mut byte = [0];
            file.read_exact_at(&mut byte, at as u64).and_then(|()| file.write_all_at(&[!byte[0]], at as u64)).unwrap();
        };
        flip();
        let error = db.get_into(b"key", &mut [0; 1 << 16]).unwrap_err();
        assert!(error.to_string().contains("checksum"), "{error}");
        flip();
    }
    assert_eq!(format_version(&fixture), 2);
}

#[test]
fn an_uncompressed_length_that_is_impossible_for_the_stored_size_is_rejected() {
    let claim = |len: &[u8], stored: usize| Compressed::parse(&[&[0], len, &vec![0; stored]].concat()).is_some();
    assert!(claim(&[100], 10) && !claim(&[100], 0) && !claim(&[100], 100));
    assert!(!claim(&[0xff, 0xff, 0x7f], 10) && !claim(&[0xff, 0xff, 0xff, 0xff, 0x07], 1 << 20));
}
