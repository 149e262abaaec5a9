//! One test for each kind of damage, which checks its exact effect.

use std::fs;

use super::{Ending, Specimen, assert_corruption_at};
use crate::api::{Reader, Writer};
use crate::log::names;
use crate::tests::fixture::{Fixture, kill, log_end};

/// The length of a record with a 5-byte key and a 1-byte value.
const PRICE_LEN: usize = 20;

/// Corrupts the latest record of `price`. Only that key must fail, and it must never return its old value.
fn corrupt_price_record(corrupt: impl Fn(&mut [u8])) {
    for ending in [Ending::Closed, Ending::ClosedWithoutIndex] {
        let specimen = Specimen::new(ending);
        let (file, offset) = &specimen.new_price;
        specimen.fixture.edit(file, |bytes| corrupt(&mut bytes[*offset..][..PRICE_LEN]));
        assert_eq!(specimen.verify(), std::slice::from_ref(&specimen.new_price));
        let error = specimen.fixture.open("").and_then(|db| {
            assert_eq!(db.get(b"steady").unwrap().unwrap(), b"1");
            db.get(b"price")
        });
        assert_corruption_at(&error.unwrap_err(), &specimen.new_price);
    }
}

fn assert_open_and_verify_report(specimen: &Specimen, file: &str, offset: usize) {
    let place = (file.to_owned(), offset);
    assert_corruption_at(&specimen.fixture.open("").unwrap_err(), &place);
    assert_eq!(specimen.verify()[0], place);
}

#[test]
fn a_flipped_value() {
    corrupt_price_record(|record| record[19] ^= 1);
}

#[test]
fn a_flipped_key_is_not_taken_for_an_absent_one() {
    corrupt_price_record(|record| record[14] ^= 1);
}

#[test]
fn a_put_that_has_turned_into_a_delete() {
    corrupt_price_record(|record| record[4] = 2);
}

#[test]
fn a_length_that_reaches_past_the_file() {
    corrupt_price_record(|record| record[13..18].copy_from_slice(&[0xff, 0xff, 0xff, 0xff, 0x07]));
}

#[test]
fn a_zeroed_record() {
    corrupt_price_record(|record| record.fill(0));
}

#[test]
fn a_valid_record_at_the_wrong_position() {
    let specimen = Specimen::new(Ending::Closed);
    let first_segment = specimen.fixture.files().into_iter().find(|(name, _)| name.ends_with(".log")).unwrap().1;
    let old_price = first_segment.windows(6).position(|bytes| bytes == b"price1").unwrap() - 14;
    let (file, offset) = &specimen.new_price;
    let copy_old = |bytes: &mut Vec<u8>| {
        bytes[*offset..][..PRICE_LEN].copy_from_slice(&first_segment[old_price..][..PRICE_LEN]);
    };
    specimen.fixture.edit(file, copy_old);
    assert_corruption_at(&specimen.fixture.open("").unwrap().get(b"price").unwrap_err(), &specimen.new_price);
}

#[test]
fn a_damaged_key_is_healed_by_writing_or_deleting_it() {
    for new in [Some(b"3".to_vec()), None] {
        let specimen = Specimen::new(Ending::Closed);
        specimen.fixture.edit(&specimen.new_price.0, |bytes| bytes[specimen.new_price.1 + 14] ^= 1);
        let db = specimen.fixture.open("").unwrap();
        match &new {
            Some(value) => db.put(b"price", value).unwrap(),
            None => _ = db.delete(b"price").unwrap(),
        }
        db.compact().unwrap();
        db.close().unwrap();
        assert_eq!(specimen.verify(), []);
        assert_eq!(specimen.fixture.open("").unwrap().get(b"price").unwrap(), new);
    }
}

#[test]
fn damage_to_the_last_synced_record_is_not_taken_for_a_torn_tail() {
    let specimen = Specimen::new(Ending::Killed);
    let (file, offset) = &specimen.last_record;
    specimen.fixture.edit(file, |bytes| bytes[offset + 18] ^= 1);
    assert_open_and_verify_report(&specimen, file, *offset);
}

#[test]
fn a_synced_tail_cut_off_between_two_records() {
    for ending in [Ending::Closed, Ending::Killed] {
        let specimen = Specimen::new(ending);
        let (file, offset) = &specimen.last_record;
        specimen.fixture.edit(file, |bytes| bytes.truncate(*offset));
        assert_open_and_verify_report(&specimen, file, *offset);
    }
}

#[test]
fn a_torn_unsynced_tail_is_no_damage() {
    let specimen = Specimen::new(Ending::Closed);
    let db = specimen.fixture.open("").unwrap();
    let (file, offset) = log_end(&db);
    db.put(b"never", b"torn").unwrap();
    db.put(b"price", b"whole, but after the hole").unwrap();
    kill(&db);
    specimen.fixture.edit(&file, |bytes| bytes[offset + 20] = 0);
    assert_eq!(specimen.verify(), []);
    specimen.assert_is_intact();
}

#[test]
fn a_missing_segment() {
    let specimen = Specimen::new(Ending::Closed);
    specimen.fixture.remove(&specimen.new_price.0);
    assert_open_and_verify_report(&specimen, &specimen.new_price.0, 0);
}

#[test]
fn the_only_segment_missing() {
    let fixture = Fixture::new();
    fixture.open("").unwrap().put(b"key", b"value").unwrap();
    let segment = fixture.names(".log").remove(0);
    fixture.remove(".log");
    assert_corruption_at(&fixture.open("").unwrap_err(), &(segment.clone(), 0));
    assert_eq!(crate::api::verify(&fixture.path).unwrap().damage[0].file, segment);
}

#[test]
fn two_segments_swapped() {
    let specimen = Specimen::new(Ending::Closed);
    let segments = specimen.fixture.names(".log");
    let files = specimen.fixture.files();
    specimen.fixture.edit(&segments[0], |bytes| bytes.clone_from(&files[&segments[1]]));
    specimen.fixture.edit(&segments[1], |bytes| bytes.clone_from(&files[&segments[0]]));
    assert_open_and_verify_report(&specimen, &segments[0], 0);
}

#[test]
fn a_segment_of_another_store() {
    let specimen = Specimen::new(Ending::Closed);
    let other = Specimen::new(Ending::Closed);
    let file = &specimen.new_price.0;
    fs::copy(other.fixture.path.join(&other.new_price.0), specimen.fixture.path.join(file)).unwrap();
    assert_open_and_verify_report(&specimen, file, 0);
}

#[test]
fn a_missing_manifest_is_not_taken_for_an_empty_folder() {
    let specimen = Specimen::new(Ending::Closed);
    specimen.fixture.remove(names::MANIFEST);
    let before = specimen.fixture.files();
    assert_open_and_verify_report(&specimen, names::MANIFEST, 0);
    assert!(specimen.fixture.files() == before);
}

#[test]
fn a_flipped_byte_in_a_blob_affects_only_its_key() {
    let specimen = Specimen::new(Ending::Closed);
    let place = (specimen.fixture.names(".blob").remove(0), 64);
    specimen.fixture.edit(&place.0, |bytes| bytes[100] ^= 1);
    let db = specimen.fixture.open("").unwrap();
    assert_corruption_at(&db.get(b"photo").unwrap_err(), &place);
    assert_corruption_at(&db.get_pinned(b"photo").unwrap_err(), &place);
    assert_corruption_at(&db.open_value(b"photo").unwrap().unwrap().read_at(7, &mut [0]).unwrap_err(), &place);
    assert_eq!(db.get(b"video").unwrap().unwrap(), [2; 210]);
    assert_eq!(specimen.verify(), [place]);
}

#[test]
fn one_blob_in_place_of_another() {
    let specimen = Specimen::new(Ending::Closed);
    let blobs = specimen.fixture.names(".blob");
    let files = specimen.fixture.files();
    specimen.fixture.edit(&blobs[0], |bytes| bytes.clone_from(&files[&blobs[1]]));
    assert_corruption_at(&specimen.fixture.open("").unwrap().get(b"photo").unwrap_err(), &(blobs[0].clone(), 0));
}

#[test]
fn a_checkpoint_and_hints_of_another_store_are_ignored() {
    let specimen = Specimen::new(Ending::Closed);
    let other = Specimen::new(Ending::Closed);
    for ending in [".hint", ".index"] {
        for (ours, theirs) in specimen.fixture.names(ending).iter().zip(other.fixture.names(ending)) {
            fs::copy(other.fixture.path.join(theirs), specimen.fixture.path.join(ours)).unwrap();
        }
    }
    assert_eq!(specimen.verify().len(), 5);
    specimen.assert_is_intact();
}

#[test]
fn a_checkpoint_from_before_a_compaction_does_not_restore_deleted_keys() {
    let mut specimen = Specimen::new(Ending::Closed);
    let old_checkpoint = specimen.fixture.files().remove(names::CHECKPOINT).unwrap();
    let db = specimen.fixture.open("").unwrap();
    db.delete(b"steady").unwrap();
    db.compact().unwrap();
    db.close().unwrap();
    specimen.contents.set("", b"steady", None);
    fs::write(specimen.fixture.path.join(names::CHECKPOINT), old_checkpoint).unwrap();
    specimen.assert_is_intact();
}

#[test]
fn a_control_page_full_of_garbage() {
    let specimen = Specimen::new(Ending::Killed);
    specimen.fixture.edit(names::CONTROL, |bytes| bytes.fill(0xff));
    assert!(specimen.read(&specimen.fixture.open("read_only=true").unwrap()).is_empty());
    specimen.assert_is_intact();
}
