//! The bodies of the fuzz targets in `fuzz/`. `cargo test` runs them too, on seeded input.
//!
//! Each gives its input to a parser as it is. It then uses the input to edit a file of a small real store, makes the
//! checksums right again, and works that store. A forged file may give any answer or error, but no panic, no hang,
//! and no large allocation. Each takes an empty folder of its own.

use std::fs;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::api::{Db, Reader, Scan, Writer};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::units::{parse_duration, parse_size};
use crate::base::{Options, Result};
use crate::log::codec::Decoder;
use crate::log::header::{self, Header, bind};
use crate::log::names::{self, Role};
use crate::log::record::Head;
use crate::log::{Draft, Manifest, Record, hint};
use crate::state::checkpoint::Directory;
use crate::sys::cpu::crc32c;
use crate::sys::disk::RealDisk;

const HEADER: usize = header::LEN as usize;
const SETUP: &str = "the scratch folder is usable";

/// Records, as they are read at recovery and by a get.
pub fn records(input: &[u8], folder: &Path) {
    if let Some(head) = Head::parse(input).filter(|head| head.record_len <= input.len()) {
        let record = Record { position: 0, head, bytes: input[..head.record_len].into() };
        let again = Draft::new(head.label, record.key(), record.value()).placed_at(0, 0).concat();
        assert_eq!(Head::parse(&again).map(|head| head.label), Some(head.label));
    }
    let dropped: &[&str] = if input.len().is_multiple_of(2) { &[] } else { &[".index", ".hint"] };
    forge(folder, ".log", dropped, input, |name, bytes| {
        let Role::Segment(id) = Role::of(name) else { return };
        edit(&mut bytes[HEADER..], input);
        let mut at = HEADER;
        while let Some(len) =
            Head::parse(&bytes[at..]).map(|head| head.record_len).filter(|len| at + len <= bytes.len())
        {
            let checksum = bind(crc32c([&bytes[at + 4..at + len]]), id.tag, id.position + at as u64);
            bytes[at..at + 4].copy_from_slice(&checksum.to_le_bytes());
            at += len;
        }
    });
}

/// Hint files.
pub fn hints(input: &[u8], folder: &Path) {
    let mut block = Vec::new();
    hint::decode_block(input, 64, 1 << 32, &mut block);
    assert!(block.is_sorted_by(|earlier, later| earlier.end() == later.position));
    forge(folder, ".hint", &[".index"], input, |name, bytes| {
        let Role::Hint(id) = Role::of(name) else { return };
        let block = spliced(&bytes.split_off(HEADER)[8..], input);
        bytes.extend((block.len() as u32).to_le_bytes());
        bytes.extend(bind(crc32c([&block]), id.tag, id.position + header::LEN).to_le_bytes());
        bytes.extend(block);
    });
}

/// The checkpoint: its directory, and the tables.
pub fn checkpoint(input: &[u8], folder: &Path) {
    if let Some(encoded) = Directory::decode(input, 1 << 20).map(|directory| directory.encode()) {
        assert_eq!(Directory::decode(&encoded, 1 << 20).map(|directory| directory.encode()), Some(encoded));
    }
    forge(folder, ".index", &[], input, |_, bytes| {
        let mut header = header_of(bytes);
        let mut body = bytes.split_off(header.fields[2] as usize);
        if let (Some(mut directory), [0x40..0x80, edits @ ..]) = (Directory::decode(&body, header.fields[2]), input) {
            edit(&mut bytes[HEADER..], edits);
            for shard in directory.keyspaces.iter_mut().flat_map(|keyspace| &mut keyspace.shards) {
                shard.checksum = crc32c([&bytes[shard.offset as usize..][..shard.bytes as usize]]);
            }
            body = directory.encode();
        } else {
            body = spliced(&body, input);
        }
        (header.fields[3], header.fields[4]) = (body.len() as u64, crc32c([&body]).into());
        *bytes = [&header.encode(header::CHECKPOINT), &bytes[HEADER..], &body].concat();
    });
}

/// The manifest.
pub fn manifest(input: &[u8], folder: &Path) {
    if let Some(manifest) = Manifest::decode(0, input) {
        assert_eq!(Manifest::decode(0, &manifest.encode()), Some(manifest));
    }
    forge(folder, ".manifest", &[], input, |_, bytes| {
        let (mut header, body) = (header_of(bytes), spliced(&bytes[HEADER..], input));
        (header.fields[0], header.fields[1]) = (body.len() as u64, crc32c([&body]).into());
        *bytes = [header.encode(header::MANIFEST), body].concat();
    });
}

/// Options, sizes and durations. Options that are accepted must come back from their own text.
pub fn options(input: &[u8], _: &Path) {
    let text = String::from_utf8_lossy(input);
    let _ = (parse_size(&text), parse_duration(&text));
    let defaults = Options::default().to_string();
    let names = defaults.split(',').filter_map(|pair| pair.split_once('='));
    for text in names.map(|(name, _)| format!("{name}={text}")).chain([text.to_string()]) {
        if let Ok(options) = text.parse::<Options>() {
            assert_eq!(options.to_string().parse().ok(), Some(options));
        }
    }
}

/// Reads the input as edits of three bytes each: a place, and the byte to put there.
fn edit(bytes: &mut [u8], input: &[u8]) {
    for &[low, high, byte] in input.as_chunks().0 {
        bytes[usize::from(u16::from_le_bytes([low, high])) % bytes.len()] = byte;
    }
}

/// Edits the bytes, or puts a run of the input in place of one of them, as a longer varint needs.
fn spliced(original: &[u8], input: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    match input {
        [0x80..=0xff, place, run @ ..] => {
            let place = usize::from(*place) % bytes.len();
            bytes.splice(place..=place, run.iter().copied());
        }
        _ => edit(&mut bytes, input.get(1..).unwrap_or_default()),
    }
    bytes
}

fn header_of(file: &[u8]) -> Header {
    let mut numbers = Decoder(&file[12..]);
    let mut next = || numbers.u64().unwrap_or(0);
    Header { store_id: next(), fields: std::array::from_fn(|_| next()) }
}

/// Lays out the specimen without the `dropped` files, changes one file with this ending, and works the store.
fn forge(folder: &Path, ending: &str, dropped: &[&str], input: &[u8], change: impl FnOnce(&str, &mut Vec<u8>)) {
    static SPECIMEN: OnceLock<Vec<(String, Vec<u8>)>> = OnceLock::new();
    let mut files = SPECIMEN.get_or_init(|| specimen(&folder.join("specimen")).expect(SETUP)).clone();
    files.retain(|(name, _)| !dropped.iter().any(|ending| name.ends_with(ending)));
    let variant = crc32c([input]) as usize;
    let mut candidates: Vec<_> = files.iter_mut().filter(|(name, _)| name.ends_with(ending)).collect();
    let (name, bytes) = candidates.swap_remove(input.len() / 2 % candidates.len());
    change(name, bytes);

    let store = folder.join("store");
    fs::create_dir(&store).expect(SETUP);
    files.iter().for_each(|(name, bytes)| fs::write(store.join(name), bytes).expect(SETUP));
    let _ = crate::api::verify(&store);
    if variant.is_multiple_of(8) {
        let _ = crate::api::repair(&store, folder.join("repaired"));
    }
    if let Ok(db) = open(&store, variant) {
        for name in ["", "carts"] {
            let _ = db.namespace(name).map(|db| work(&db));
        }
        let _ = (db.stats(), db.compact(), db.close());
    }
}

fn open(path: &Path, variant: usize) -> Result<Db> {
    let options = format!("segment_size=4KiB,blob_threshold=150,auto_compact=false,mmap={}", variant & 8 == 0);
    let lazy_index_from = if variant & 16 == 0 { 0 } else { u64::MAX };
    let tuning = Tuning { background_threads: false, checkpoint_from: 1, lazy_index_from, ..Tuning::default() };
    Db::open_on(Arc::new(RealDisk), path, options.parse()?, tuning, &mut Meter::default())
}

/// Goes on after each error.
fn work(db: &Db) {
    let _ = db.scan(Scan::all()).map(Iterator::count);
    for key in 0..4 {
        let _ = (db.get(&[key]), db.metadata(&[key]), db.ttl(&[key]));
    }
    let _ = (db.put_with_ttl(&[0], b"new", Some(Duration::from_secs(9))), db.delete(&[1]), db.put(b"new", &[1; 160]));
    let _ = (db.insert_record(b"", None), db.count());
    if !db.namespace_name().is_empty() {
        let _ = db.clear();
    }
}

/// A closed store of three segments, with every kind of record.
fn specimen(path: &Path) -> std::io::Result<Vec<(String, Vec<u8>)>> {
    // A fixed seed gives the same tables in each process, so that an input can be replayed.
    let folder = open(path, 0)?.instance.engine()?.context().folder.clone();
    Manifest { hash_seed: 1, ..Manifest::read(&folder)? }.write(&folder)?;
    let db = open(path, 0)?;
    for round in 0..3 {
        if round > 0 {
            db.instance.enter(|engine, guard| engine.lock_writes(guard)?.rotate())?;
        }
        db.namespace("dropped")?.put(&[0], b"value")?;
        db.drop_namespace("dropped")?;
        db.namespace("carts")?.insert_record(b"value", Some(Duration::from_secs(1 << 30)))?;
        db.put(&[round], &[round; 160])?;
        db.put(&[3], b"value")?;
        db.delete(&[1])?;
    }
    db.instance.maintenance()?.maintain(false)?;
    db.close()?;
    let kept = folder.list()?.into_iter().filter(|name| name != names::RESERVE);
    kept.map(|name| fs::read(path.join(&name)).map(|bytes| (name, bytes))).collect()
}
