//! What encryption promises about changed bytes, crashes and keys in memory.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::contents::Contents;
use super::fixture::{Fixture, rotate, secret, tuning};
use super::sim::{Crash, FileSystem, Plan, Run, SimDisk, Step};
use super::{Seed, seeds};
use crate::api::tools::encryption::rekey_on;
use crate::api::{Db, Reader, Writer, repair_with_secret, verify, verify_with_secret};
use crate::base::progress::Meter;
use crate::base::{ErrorKind, Options, Result, Secret};
use crate::fs::Disk;
use crate::log::header::{self, bind};
use crate::log::names::{self, Role};
use crate::log::{Draft, FileId, Kind, Manifest, RecordHeader};
use crate::sys::checksum::crc32c;
use crate::sys::disk::RealDisk;

fn open(disk: impl Disk + 'static, path: &Path, secret: &Secret) -> Result<Db> {
    let options = "sync=never,segment_size=4KiB,blob_threshold=200,auto_compact=false".parse()?;
    let options = Options { secret: Some(secret.clone()), ..options };
    Db::open_on(Arc::new(disk), path, options, tuning(), &mut Meter::default())
}

/// A closed store in which `price` was 1 and is now `value`. Also returns the offsets of that last record.
fn specimen(value: &[u8]) -> (Fixture, std::ops::Range<usize>) {
    let fixture = Fixture::new();
    let db = open(RealDisk, &fixture.path, &secret()).unwrap();
    let shop = db.namespace("shop").unwrap();
    db.namespace("other").unwrap().put(b"price", b"3").unwrap();
    shop.put(b"price", b"1").unwrap();
    let start = super::fixture::log_end(&db).1;
    shop.put_with_ttl(b"price", value, Some(Duration::from_secs(1 << 20))).unwrap();
    let end = super::fixture::log_end(&db).1;
    rotate(&db);
    db.close().unwrap();
    (fixture, start..end)
}

fn price(fixture: &Fixture) -> Result<Option<Vec<u8>>> {
    open(RealDisk, &fixture.path, &secret())?.namespace("shop")?.get(b"price")
}

fn first_file(fixture: &Fixture, ending: &str) -> (String, FileId) {
    let name = fixture.names(ending).remove(0);
    let (Role::Segment(id) | Role::Blob(id)) = Role::of(&name) else { unreachable!() };
    (name, id)
}

fn damage_with_key(fixture: &Fixture) -> usize {
    verify_with_secret(&fixture.path, Some(&secret()), &mut |_| ControlFlow::Continue(())).unwrap().damage.len()
}

#[test]
fn a_changed_byte_of_a_record_is_an_error_even_with_a_correct_checksum() {
    for value in [&b"2"[..], &[2; 300]] {
        let (fixture, record) = specimen(value);
        let (name, id) = first_file(&fixture, ".log");
        let files = fixture.files();
        // The bits that say where a commit ends, and whether a record is a copy, do not affect its value.
        let changes = (4..record.len()).flat_map(|at| [(at, 0x02), (at, 0x20)]).chain([(4, 0x03), (5, 0x10)]);
        for ((at, bits), has_index) in changes.flat_map(|change| [(change, true), (change, false)]) {
            fixture.install(&files);
            fixture.edit(&name, |bytes| {
                let bytes = &mut bytes[record.clone()];
                bytes[at] ^= bits;
                let checksum = bind(crc32c([&bytes[4..]]), id.tag, id.position + record.start as u64);
                bytes[..4].copy_from_slice(&checksum.to_le_bytes());
            });
            for name in fixture.names("").iter().filter(|name| name.ends_with(".hint") || name.ends_with(".index")) {
                if !has_index {
                    fixture.remove(name);
                }
            }
            let error = price(&fixture).expect_err(&format!("byte {at}, bits {bits:#x}"));
            assert!(matches!(error.kind(), ErrorKind::Corruption | ErrorKind::UnsupportedFormat), "{error}");
        }
        fixture.install(&files);
        assert_eq!(price(&fixture).unwrap().unwrap(), value);
    }
}

#[test]
fn a_plain_record_in_place_of_an_encrypted_one_is_an_error() {
    let (fixture, record) = specimen(b"2");
    let (name, id) = first_file(&fixture, ".log");
    let value = vec![b'9'; record.len() - 20];
    let mut forged = Draft::new(RecordHeader::new(Kind::PUT, 1, 0), b"price", &value);
    let forged = forged.bytes_at_position(id.tag, id.position + record.start as u64).concat();
    fixture.edit(&name, |bytes| bytes[record].copy_from_slice(&forged));
    assert!(price(&fixture).unwrap_err().to_string().contains("but the record is not"));
}

#[test]
#[cfg(feature = "compression")]
fn compaction_never_seals_a_forged_plain_record() {
    let fixture = Fixture::new();
    let open = |options: &str| {
        let options = Options { secret: Some(secret()), ..options.parse().unwrap() };
        Db::open_on(Arc::new(RealDisk), &fixture.path, options, tuning(), &mut Meter::default()).unwrap()
    };
    let db = open("");
    db.put(b"price", &[1; 100_000]).unwrap();
    let (name, end) = super::fixture::log_end(&db);
    // Compaction needs some garbage to copy the segment.
    (0..2).for_each(|_| db.put(b"other", &[1; 100_000]).unwrap());
    rotate(&db);
    super::fixture::maintain(&db);
    db.close().unwrap();
    let id = first_file(&fixture, ".log").1;
    let value = vec![b'9'; end - header::LEN as usize - 21];
    let mut forged = Draft::new(RecordHeader::new(Kind::PUT, 0, 0), b"price", &value);
    let forged = forged.bytes_at_position(id.tag, id.position + header::LEN).concat();
    fixture.edit(&name, |bytes| bytes[header::LEN as usize..end].copy_from_slice(&forged));

    let db = open("compression=zstd,auto_compact=false");
    assert_eq!(db.compact().unwrap_err().kind(), ErrorKind::Corruption);
    assert_eq!(db.get(b"price").unwrap_err().kind(), ErrorKind::Corruption);
    assert!(db.delete(b"price").unwrap());
}

#[test]
fn a_changed_blob_is_found_only_with_the_key_and_repair_saves_the_rest() {
    let (fixture, _) = specimen(&[2; 300]);
    let (name, id) = first_file(&fixture, ".blob");
    let files = fixture.files();
    for at in header::LEN as usize..files[&name].len() - 4 {
        fixture.install(&files);
        fixture.edit(&name, |bytes| {
            bytes[at] ^= 1;
            let (contents, checksum) = bytes[header::LEN as usize..].split_last_chunk_mut().unwrap();
            *checksum = bind(crc32c([contents]), id.tag, 0).to_le_bytes();
        });
        assert_eq!(price(&fixture).unwrap_err().kind(), ErrorKind::Corruption);
    }
    assert_eq!((verify(&fixture.path).unwrap().damage.len(), damage_with_key(&fixture)), (0, 1));
    let progress = &mut |_| ControlFlow::Continue(());
    let report = repair_with_secret(&fixture.path, &fixture.copy, Some(&secret()), progress).unwrap();
    assert_eq!((report.keys, &*report.suspect_keys[0].key), (1, &b"price"[..]));
    let repaired = open(RealDisk, &fixture.copy, &secret()).unwrap();
    assert_eq!(repaired.namespace("other").unwrap().get(b"price").unwrap().unwrap(), b"3");
}

#[test]
fn namespaces_cannot_be_swapped_in_the_manifest() {
    let (fixture, _) = specimen(b"2");
    let folder = crate::fs::Folder::open(&RealDisk, &fixture.path, false, 0o666).unwrap();
    let mut manifest = Manifest::read(&folder).unwrap();
    let [_, first, second] = &mut manifest.namespaces[..] else { unreachable!() };
    std::mem::swap(&mut first.1, &mut second.1);
    manifest.write(&folder).unwrap();
    assert_eq!(price(&fixture).unwrap_err().kind(), ErrorKind::Corruption);
    assert_eq!(damage_with_key(&fixture), 2);

    // The digest before the colon is all that a backup without the key knows of a name.
    let [_, first, second] = &mut manifest.namespaces[..] else { unreachable!() };
    std::mem::swap(&mut first.1, &mut second.1);
    first.0.replace_range(..32, &second.0[..32]);
    manifest.write(&folder).unwrap();
    assert_eq!(damage_with_key(&fixture), 1);
}

#[test]
fn one_copy_of_the_wrapped_keys_is_enough_and_a_lost_manifest_is_rebuilt() {
    let (fixture, _) = specimen(b"2");
    let name = fixture.names(".keys").remove(0);
    fixture.edit(&name, |bytes| bytes[..4_096].fill(0));
    assert_eq!(price(&fixture).unwrap().unwrap(), b"2");
    assert_eq!(verify(&fixture.path).unwrap().damage[0].file, name);

    let contents = Contents::of(&open(RealDisk, &fixture.path, &secret()).unwrap()).unwrap();
    fixture.remove(names::MANIFEST);
    repair_with_secret(&fixture.path, &fixture.copy, Some(&secret()), &mut |_| ControlFlow::Continue(())).unwrap();
    assert_eq!(Contents::of(&open(RealDisk, &fixture.copy, &secret()).unwrap()).unwrap(), contents);
}

#[test]
fn a_close_wipes_the_data_keys_although_a_snapshot_and_a_stream_are_open() {
    let (fixture, _) = specimen(&[2; 300]);
    let db = open(RealDisk, &fixture.path, &secret()).unwrap();
    let copies = [db.instance.engine().unwrap().context().encryption.clone(), db.instance.encryption.clone()];
    let are_wiped = || copies.each_ref().map(|copy| copy.cipher().unwrap().is_wiped());
    let (_snapshot, stream) = (db.snapshot().unwrap(), db.namespace("shop").unwrap().open_value(b"price").unwrap());
    assert_eq!(are_wiped(), [false; 2]);
    db.close().unwrap();
    assert_eq!(are_wiped(), [true; 2]);
    assert_eq!(stream.unwrap().read_at(0, &mut [0; 9]).unwrap_err().kind(), ErrorKind::Closed);
}

#[test]
fn no_nonce_repeats_after_kills_and_power_cuts_that_take_records_back() {
    for seed in seeds(6) {
        let _seed = Seed(seed);
        let mut run = Run::new(seed, Plan::default());
        run.secret = Some(secret());
        for crash in [Crash::PowerCut, Crash::Kill].repeat(10) {
            for step in [Step::Put, Step::Batch, Step::Backup, Step::Put, Step::Crash(crash)] {
                run.take(step);
            }
        }
        assert!(run.nonces.count() > 40);
    }
}

#[test]
fn a_crash_during_a_rekey_leaves_exactly_one_of_the_two_keys() {
    let (path, old, new) = (Path::new("/store"), secret(), Secret::key(&[8; 32]).unwrap());
    let opens = |disk: &SimDisk| {
        [&old, &new].map(|secret| match open(disk.clone(), path, secret) {
            Ok(db) => db.get(b"price").unwrap() == Some(b"1".to_vec()),
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::WrongKey, "{error}");
                false
            }
        })
    };
    let mut outcomes = Vec::new();
    for seed in seeds(20) {
        let _seed = Seed(seed);
        let disk = SimDisk::new(FileSystem::ORDINARY, Plan::default(), seed);
        let db = open(disk.clone(), path, &old).unwrap();
        db.put(b"price", b"1").and_then(|()| db.sync()).unwrap();
        disk.machine().plan.crash_odds = 1.0;
        rekey_on(&disk, path, &old, &new).unwrap();
        disk.machine().plan.crash_odds = 0.0;
        assert_eq!(opens(&disk.after(Crash::PowerCut)), [false, true]);
        for [opens_with_old, opens_with_new] in disk.take_crashed_disks().iter().map(opens) {
            assert_ne!(opens_with_old, opens_with_new);
            outcomes.push(opens_with_new);
        }
    }
    // A single seed may show only one of the two outcomes.
    assert!(seeds(20).count() == 1 || outcomes.contains(&true) && outcomes.contains(&false));
}
