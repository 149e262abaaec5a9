//! What `repair` saves and what it reports.

use std::fs;
use std::ops::ControlFlow;

use super::{Ending, Specimen};
use crate::api::{Db, Reader, RepairReport, Writer, repair, repair_with_progress};
use crate::base::ErrorKind;
use crate::log::names::{self, Role};
use crate::log::{FileId, header};
use crate::tests::contents::Contents;
use crate::tests::fixture::{Fixture, kill, log_end};

fn repaired(fixture: &Fixture) -> (RepairReport, Db) {
    (repair(&fixture.path, &fixture.copy).unwrap(), fixture.open_copy())
}

fn suspects(report: &RepairReport) -> Vec<String> {
    let mut keys: Vec<_> = report.suspect_keys.iter().map(|suspect| suspect.key.escape_ascii().to_string()).collect();
    keys.sort();
    keys
}

fn with_the_new_price_lost(ending: Ending) -> Specimen {
    let specimen = Specimen::new(ending);
    specimen.fixture.edit(&specimen.new_price.0, |bytes| bytes[specimen.new_price.1] ^= 1);
    specimen
}

#[test]
fn a_hint_tells_exactly_which_key_is_stale() {
    let specimen = with_the_new_price_lost(Ending::Closed);
    let (report, db) = repaired(&specimen.fixture);
    assert_eq!((report.keys, report.lost_bytes, suspects(&report)), (specimen.keys(), 20, vec!["price".to_owned()]));
    assert_eq!(Contents::of(&db).unwrap().difference_from(&specimen.contents), "/price is different");
}

#[test]
fn without_a_hint_every_key_last_written_before_the_damage_is_suspect() {
    let (report, _) = repaired(&with_the_new_price_lost(Ending::ClosedWithoutIndex).fixture);
    assert_eq!(suspects(&report), ["lease", "photo", "price", "steady"]);
}

#[test]
fn a_key_whose_blob_is_lost_is_omitted_and_reported() {
    let specimen = Specimen::new(Ending::Closed);
    specimen.fixture.remove(&specimen.fixture.names(".blob")[0]);
    let (report, db) = repaired(&specimen.fixture);
    assert_eq!((report.lost_bytes, suspects(&report)), (210, vec!["photo".to_owned()]));
    assert_eq!(Contents::of(&db).unwrap().difference_from(&specimen.contents), "/photo is missing");
}

#[test]
fn a_lost_manifest_loses_nothing_else() {
    let specimen = Specimen::new(Ending::Closed);
    let written_at = |db: &Db| db.metadata(b"price").unwrap().unwrap().written_at;
    let original = written_at(&specimen.fixture.open("read_only=true").unwrap());
    specimen.fixture.remove(names::MANIFEST);
    let (report, db) = repaired(&specimen.fixture);
    assert_eq!((report.lost_bytes, report.damage.len(), report.suspect_keys.len()), (0, 1, 0));
    assert_eq!((written_at(&db), Contents::of(&db).unwrap()), (original, specimen.contents));
}

#[test]
fn a_damaged_header_in_a_backup_loses_no_record() {
    let specimen = Specimen::new(Ending::Closed);
    let backup = Fixture::new();
    specimen.fixture.open("").unwrap().backup(&backup.path).unwrap();
    backup.edit(&backup.names(".log").pop().unwrap(), |bytes| bytes[0] ^= 1);
    assert_eq!(Contents::of(&repaired(&backup).1).unwrap(), specimen.contents);
}

#[test]
fn the_file_of_a_failed_rotation_is_not_taken_for_the_log() {
    let specimen = Specimen::new(Ending::Killed);
    let real = &specimen.fixture.names(".log")[3];
    let Role::Segment(id) = Role::of(real) else { unreachable!() };
    let strays = [FileId { tag: 1, ..id }, FileId { position: id.position + 1_000, tag: 1 }];
    for stray in strays {
        fs::write(specimen.fixture.path.join(stray.segment_name()), [0; 8_192]).unwrap();
    }
    let (report, db) = repaired(&specimen.fixture);
    assert_eq!((report.damage, Contents::of(&db).unwrap()), (vec![], specimen.contents));
}

#[test]
fn keys_whose_namespace_name_is_lost_are_saved_in_a_recovered_namespace() {
    let fixture = Fixture::new();
    let db = fixture.open("").unwrap();
    let first = db.namespace("first").unwrap();
    let _second = db.namespace("second").unwrap();
    first.put(b"key", b"value").unwrap();
    db.sync().unwrap();
    let (segment, _) = log_end(&db);
    kill(&db);
    fixture.edit(&segment, |bytes| bytes[header::LEN as usize] ^= 1);
    let db = repaired(&fixture).1;
    assert_eq!(db.namespaces().unwrap(), ["recovered-1", "second"]);
    assert_eq!(db.namespace("recovered-1").unwrap().get(b"key").unwrap().unwrap(), b"value");
}

#[test]
fn an_id_whose_reservation_is_lost_is_not_handed_out_again() {
    let fixture = Fixture::new();
    let db = fixture.open("").unwrap();
    let (segment, reservation) = log_end(&db);
    let id = db.insert_record(b"value", None).unwrap();
    db.delete_record(id).unwrap();
    db.sync().unwrap();
    kill(&db);
    fixture.edit(&segment, |bytes| bytes[reservation] ^= 1);
    repair(&fixture.path, &fixture.copy).unwrap();
    assert!(Db::open(&fixture.copy, Default::default()).unwrap().insert_record(b"", None).unwrap() > id);
}

#[test]
fn a_cancelled_repair_leaves_no_partial_store_and_can_be_repeated() {
    let Specimen { fixture, contents, .. } = Specimen::new(Ending::Closed);
    let has_copied_a_blob = || {
        let mut copied = fs::read_dir(&fixture.copy).into_iter().flatten();
        copied.any(|entry| entry.unwrap().path().extension().unwrap() == "blob")
    };
    let progress = &mut |_| if has_copied_a_blob() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    assert_eq!(repair_with_progress(&fixture.path, &fixture.copy, progress).unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(fs::read_dir(&fixture.copy).unwrap().count(), 0);
    assert_eq!(Contents::of(&repaired(&fixture).1).unwrap(), contents);
}

#[test]
fn repair_refuses_to_write_into_the_original_or_another_store() {
    let fixture = Specimen::new(Ending::Closed).fixture;
    let other = Specimen::new(Ending::Closed).fixture;
    std::os::unix::fs::symlink(&fixture.path, &fixture.copy).unwrap();
    let before = (fixture.files(), other.files());
    for destination in [&fixture.path, &fixture.copy, &fixture.path.join("inner"), &other.path] {
        assert_eq!(repair(&fixture.path, destination).unwrap_err().kind(), ErrorKind::InvalidArgument);
    }
    assert!((fixture.files(), other.files()) == before);
}
