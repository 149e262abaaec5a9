//! Data in a newer format is rejected with an error that names the unknown feature, and is not modified.

use super::{Ending, Specimen};
use crate::api::{Reader, Writer, repair, verify};
use crate::base::ErrorKind;
use crate::log::header::bind;
use crate::log::names::{self, Role};
use crate::sys::checksum::crc32c;
use crate::tests::fixture::{kill, log_end};

fn assert_is_refused(specimen: &Specimen, file: &str, unknown_feature: &str) {
    let fixture = &specimen.fixture;
    let data = || fixture.files().into_iter().filter(|(name, _)| name != names::CONTROL).collect::<Vec<_>>();
    let before = data();
    let errors = [
        fixture.open("").unwrap_err(),
        fixture.open("read_only=true").unwrap_err(),
        verify(&fixture.path).unwrap_err(),
        repair(&fixture.path, &fixture.copy).unwrap_err(),
    ];
    for error in errors {
        assert_eq!(error.kind(), ErrorKind::UnsupportedFormat, "{error}");
        assert!([file, unknown_feature].iter().all(|part| error.to_string().contains(part)), "{error}");
    }
    assert!(data() == before);
}

fn raise_the_version(bytes: &mut [u8]) {
    bytes[8] = 4;
    let checksum = crc32c([&bytes[..60]]);
    bytes[60..64].copy_from_slice(&checksum.to_le_bytes());
}

/// Sets bits in one byte of a record of 20 bytes, and makes its checksum right again.
fn set_bits(specimen: &Specimen, (file, offset): &(String, usize), byte: usize, bits: u8) {
    let Role::Segment(id) = Role::of(file) else { unreachable!() };
    specimen.fixture.edit(file, |bytes| {
        let record = &mut bytes[*offset..][..20];
        record[byte] |= bits;
        let checksum = bind(crc32c([&record[4..]]), id.tag, id.position + *offset as u64);
        record[..4].copy_from_slice(&checksum.to_le_bytes());
    });
}

#[test]
fn a_newer_format_version() {
    for ending in [names::MANIFEST, ".log"] {
        let specimen = Specimen::new(Ending::Closed);
        let file = specimen.fixture.names(ending).remove(0);
        specimen.fixture.edit(&file, |bytes| raise_the_version(bytes));
        assert_is_refused(&specimen, &file, "format version 4");
    }
}

#[test]
fn an_unknown_record_flag_or_type() {
    let unknown_features = [(5, 0x40, "flag 0x40"), (5, 0x80, "flag 0x80"), (4, 12, "type 13")];
    for (byte, bits, unknown_feature) in unknown_features {
        let specimen = Specimen::new(Ending::ClosedWithoutIndex);
        set_bits(&specimen, &specimen.new_price, byte, bits);
        assert_is_refused(&specimen, &specimen.new_price.0, unknown_feature);
    }
}

#[test]
fn an_unknown_flag_in_a_checkpointed_record_is_rejected_when_it_is_read() {
    let specimen = Specimen::new(Ending::Closed);
    set_bits(&specimen, &specimen.new_price, 5, 0x40);
    let error = specimen.fixture.open("").unwrap().get(b"price").unwrap_err();
    assert!(error.kind() == ErrorKind::UnsupportedFormat && error.to_string().contains("flag 0x40"), "{error}");
}

#[test]
fn an_unknown_flag_in_the_unsynced_tail_is_not_mistaken_for_a_torn_write() {
    let specimen = Specimen::new(Ending::Closed);
    let db = specimen.fixture.open("").unwrap();
    let place = log_end(&db);
    db.put(b"price", b"3").unwrap();
    kill(&db);
    set_bits(&specimen, &place, 5, 0x40);
    assert_is_refused(&specimen, &place.0, "flag 0x40");
}
