//! The bodies of the fuzz targets in `fuzz/`. `cargo test` runs them too, on seeded input.
//!
//! Each target first passes its input to a parser unchanged. It then uses the input to edit one file of a small real
//! store (the specimen), recomputes the checksums, and runs operations on that store. A forged file may cause any
//! result or error, but it must not cause a panic, a hang or a large allocation.

#[cfg(feature = "compression")]
mod compression;
#[cfg(all(feature = "compression", feature = "encryption"))]
mod encryption;

use std::collections::HashSet;
use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

#[cfg(feature = "compression")]
pub use self::compression::compression;
#[cfg(all(feature = "compression", feature = "encryption"))]
pub use self::encryption::encryption;
use crate::api::{Db, Reader, Scan, Writer};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::units::{parse_duration, parse_size};
use crate::base::{Options, Result, Secret};
use crate::index::{KeySet, KeySetBuilder, Keys};
use crate::log::codec::Decoder;
use crate::log::header::{self, FileHeader, bind};
use crate::log::names::{self, Role};
use crate::log::record::RecordLayout;
use crate::log::{Draft, Kind, Manifest, Record, hint};
use crate::state::checkpoint::Directory;
use crate::state::saved_order::add_leaves;
use crate::sys::checksum::crc32c;
use crate::sys::disk::RealDisk;

const HEADER: usize = header::LEN as usize;
const SETUP: &str = "the scratch folder is usable";

/// Each file's name and contents.
type Files = Vec<(String, Vec<u8>)>;

/// Builds stores with one forged file, and decides which of them are worth exercising.
///
/// Exercising a store costs as much as parsing 100 forged files, and most forged files resemble an earlier one. So a
/// store is exercised only if its forged file has a new feature (a coarse description of what changed), or if it is
/// sampled. A new `Forge` always exercises its first store, so a failing input fails again when it is run alone.
pub struct Forge {
    folder: PathBuf,
    seen: HashSet<u32>,
    specimen: Specimen,
}

/// The kinds of store that are forged.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Specimen {
    Plain,
    Compressed,
    /// This one is compressed too.
    Encrypted,
}

impl Specimen {
    fn secret(self) -> Option<Secret> {
        Secret::key(&[1; 32]).ok().filter(|_| self == Self::Encrypted)
    }
}

/// Fuzzes records, as recovery and `get` read them.
pub fn records(input: &[u8], forge: &mut Forge) {
    if let Some(record) = record_at(input, 0) {
        let again = Draft::new(*record.header(), record.key(), record.value()).bytes_at_position(0, 0).concat();
        let again = record_at(&again, 0).expect("a record that was written can be read");
        assert_eq!((again.header(), again.key(), again.value()), (record.header(), record.key(), record.value()));
    }
    let dropped: &[&str] = if input.len().is_multiple_of(2) { &[] } else { &[".index", ".hint"] };
    let (name, original) = forge.pick(".log", input);
    let mut bytes = original.to_vec();
    match input {
        // Appending to the log lets the fuzzer build arbitrary records.
        [0xff, ..] => bytes.extend(input),
        _ => edit(&mut bytes[HEADER..], input),
    }
    if forge.should_exercise(
        input,
        &[crc32c([name.as_bytes()]).into(), dropped.len() as u64],
        log_features(original, &bytes),
    ) {
        recompute_checksums(name, &mut bytes);
        forge.exercise(input, (name, &bytes), dropped);
    }
}

fn recompute_checksums(segment: &str, bytes: &mut [u8]) {
    let Role::Segment(id) = Role::of(segment) else { return };
    let mut at = HEADER;
    while let Some(end) = record_at(bytes, at).map(|record| record.end() as usize) {
        let checksum = bind(crc32c([&bytes[at + 4..end]]), id.tag, id.position + at as u64);
        bytes[at..at + 4].copy_from_slice(&checksum.to_le_bytes());
        at = end;
    }
}

fn record_at(bytes: &[u8], at: usize) -> Option<Record<'_>> {
    let layout = RecordLayout::parse(&bytes[at..])?;
    Some(Record { position: at as u64, layout, bytes: bytes[at..].get(..layout.record_len)?.into() })
}

/// Returns features that describe the changed records, or the place where the log can no longer be parsed.
fn log_features(original: &[u8], forged: &[u8]) -> Vec<[u64; 3]> {
    let mut at = HEADER;
    let mut features = Vec::with_capacity(16);
    while let Some(record) = record_at(forged, at).filter(|record| record.layout.is_supported()) {
        let end = record.end() as usize;
        if original.get(at + 4..end) != Some(&forged[at + 4..end]) {
            let record_header = record.header();
            let words = record.value().as_chunks().0.iter().map(|&word| bucket(u64::from_le_bytes(word)));
            let fields = [
                u64::from(record_header.continues) + 2 * u64::from(record_header.moved),
                bucket(record_header.keyspace),
                bucket(record_header.expires_at),
                bucket(record.key().len() as u64),
                bucket(record.key().first().map_or(0, |&byte| byte.into())),
                bucket(record.value().len() as u64),
            ];
            let fields = fields.into_iter().chain(words.take(if record_header.kind == Kind::PUT { 0 } else { 3 }));
            let place = at.min(original.len()) as u64;
            features.push([place, 0, record_header.kind.0.into()]);
            features.extend(fields.zip(1..).map(|(value, field)| [u64::from(record_header.kind.0), field, value]));
        }
        at = end;
    }
    if at < forged.len() {
        // The log is rejected or truncated here, so the earlier records do not matter.
        return vec![[
            at.min(original.len()) as u64 / 16,
            u64::MAX,
            RecordLayout::parse(&forged[at..]).is_some().into(),
        ]];
    }
    features
}

/// Puts a number in a bucket: one bucket for each number below 8, and one for each factor of 16 above.
fn bucket(number: u64) -> u64 {
    if number < 8 { number } else { 8 + u64::from(number.ilog2()) / 4 }
}

/// Fuzzes hint files.
pub fn hints(input: &[u8], forge: &mut Forge) {
    let mut summaries = Vec::new();
    hint::decode_block(input, 64, 1 << 32, &mut summaries);
    assert!(summaries.is_sorted_by(|earlier, later| earlier.end() == later.position));

    let (name, original) = forge.pick(".hint", input);
    let Role::Hint(id) = Role::of(name) else { return };
    let block = spliced(&original[HEADER + 8..], input);
    if forge.should_exercise(input, &[id.position], byte_features(&original[HEADER + 8..], &block)) {
        let checksum = bind(crc32c([&block]), id.tag, id.position + header::LEN);
        let bytes = [&original[..HEADER], &(block.len() as u32).to_le_bytes(), &checksum.to_le_bytes(), &block];
        forge.exercise(input, (name, &bytes.concat()), &[".index"]);
    }
}

/// Fuzzes the checkpoint's directory and tables.
pub fn checkpoint(input: &[u8], forge: &mut Forge) {
    if let Some(encoded) = Directory::decode(input, 1 << 20).map(|directory| directory.encode()) {
        assert_eq!(Directory::decode(&encoded, 1 << 20).map(|directory| directory.encode()), Some(encoded));
    }
    let (name, original) = forge.pick(".index", input);
    let mut header = header_of(original);
    let mut bytes = original.to_vec();
    let mut body = bytes.split_off(header.fields[2] as usize);
    if let [0x40..0x80, edits @ ..] = input {
        let mut directory = Directory::decode(&body, header.fields[2]).expect("the specimen is sound");
        edit(&mut bytes[HEADER..], edits);
        for shard in directory.keyspaces.iter_mut().flat_map(|keyspace| &mut keyspace.shards) {
            shard.checksum = crc32c([&bytes[shard.offset as usize..][..shard.bytes as usize]]);
        }
        body = directory.encode();
    } else {
        body = spliced(&body, input);
    }
    let is_readable = Directory::decode(&body, header.fields[2]).is_some();
    let forged = [&bytes[HEADER..], &body].concat();
    if forge.should_exercise(input, &[is_readable.into()], byte_features(&original[HEADER..], &forged)) {
        (header.fields[3], header.fields[4]) = (body.len() as u64, crc32c([&body]).into());
        forge.exercise(input, (name, &[header.encode(header::CHECKPOINT), forged].concat()), &[]);
    }
}

/// Fuzzes the manifest.
pub fn manifest(input: &[u8], forge: &mut Forge) {
    if let Some(manifest) = Manifest::decode(0, input) {
        assert_eq!(Manifest::decode(0, &manifest.encode()), Some(manifest));
    }
    let (name, original) = forge.pick(".manifest", input);
    let mut header = header_of(original);
    let body = spliced(&original[HEADER..], input);
    let is_readable = Manifest::decode(0, &body).is_some();
    if forge.should_exercise(input, &[is_readable.into()], byte_features(&original[HEADER..], &body)) {
        (header.fields[0], header.fields[1]) = (body.len() as u64, crc32c([&body]).into());
        forge.exercise(input, (name, &[header.encode(header::MANIFEST), body].concat()), &[]);
    }
}

/// Returns one feature: the offset of the first changed byte, its new value, and whether it is the only change.
fn byte_features(original: &[u8], forged: &[u8]) -> Vec<[u64; 3]> {
    let place = original.iter().zip(forged).take_while(|(old, new)| old == new).count();
    let byte = forged.get(place).map_or(0, |&byte| if byte < 0x80 { bucket(byte.into()) } else { 0x80 });
    let is_alone = original.get(place + 1..) == forged.get(place + 1..);
    vec![[
        place as u64,
        byte,
        u64::from(is_alone) + 2 * bucket(forged.len().abs_diff(original.len()) as u64 / 4).min(2),
    ]]
}

/// Fuzzes the leaves of a saved key order. Accepted leaves must form a sorted tree that stays sorted after edits.
pub fn order(input: &[u8]) {
    let specimen: Keys = [&b""[..], b"\0", b"user:1", b"user:10", b"user:2", b"\xff"].into_iter().collect();
    let mut block = Vec::new();
    let _ = KeySet::of(&specimen).for_each_leaf(|leaf| {
        block.extend([&[leaf.len() as u8], leaf, &[4, 0, 2, 0xff, 1]].concat());
        Ok::<_, ()>(())
    });
    for block in [input, &spliced(&block, input)] {
        let mut builder = KeySetBuilder::default();
        if add_leaves(&mut builder, block).is_some() {
            let mut set = builder.finish();
            let edits = input.chunks(3).collect::<Keys>();
            let mut keys = Keys::default();
            set.apply(&edits, 0..edits.len(), |at| at % 2 == 0);
            let _ = set.visit(None, false, |key| {
                keys.push(key);
                ControlFlow::Continue(())
            });
            assert!(keys.len() as u64 == set.len() && keys.iter().is_sorted_by(|earlier, later| earlier < later));
        }
    }
}

/// Fuzzes options, sizes and durations. Accepted options must survive a round trip through their text form.
pub fn options(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let _ = (parse_size(&text), parse_duration(&text));
    let defaults = format!("{},ordered=,max_size=,compression=", Options::default());
    let names = defaults.split(',').filter_map(|pair| pair.split_once('='));
    for text in names.map(|(name, _)| format!("{name}={text}")).chain([text.to_string()]) {
        if let Ok(options) = text.parse::<Options>() {
            assert_eq!(options.to_string().parse().ok(), Some(options));
        }
    }
}

/// Reads the input as edits of three bytes each: a 16-bit offset, and the byte to write there.
fn edit(bytes: &mut [u8], input: &[u8]) {
    for &[low, high, byte] in input.as_chunks().0 {
        bytes[usize::from(u16::from_le_bytes([low, high])) % bytes.len()] = byte;
    }
}

/// Edits the bytes, or replaces one byte with several bytes of the input, which can make a varint longer.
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

fn header_of(file: &[u8]) -> FileHeader {
    let mut numbers = Decoder(&file[12..]);
    let mut next = || numbers.u64().unwrap_or(0);
    FileHeader { store_id: next(), fields: std::array::from_fn(|_| next()) }
}

impl Forge {
    /// One in this many inputs is exercised even without a new feature, to cover combinations of known features.
    const SAMPLE_ONE_IN: u32 = 101;
    /// Keeps `seen` within the fuzzer's limit on one allocation.
    const MAX_SEEN: usize = 1 << 20;

    /// The folder is created and removed again for each store.
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, seen: HashSet::new(), specimen: Specimen::Plain }
    }

    fn files(&self) -> &'static [(String, Vec<u8>)] {
        static SPECIMENS: [OnceLock<Files>; 3] = [const { OnceLock::new() }; 3];
        SPECIMENS[self.specimen as usize].get_or_init(|| {
            let files = build(&self.folder, self.specimen).expect(SETUP);
            fs::remove_dir_all(&self.folder).expect(SETUP);
            files
        })
    }

    /// Picks one of the specimen's files whose name has this ending.
    fn pick(&self, ending: &str, input: &[u8]) -> (&'static str, &'static [u8]) {
        let candidates: Vec<_> = self.files().iter().filter(|(name, _)| name.ends_with(ending)).collect();
        let (name, bytes) = candidates[input.len() / 2 % candidates.len()];
        (name, bytes)
    }

    /// Records the features, and returns whether to exercise the store. A feature is new again in another `setting`.
    fn should_exercise(&mut self, input: &[u8], setting: &[u64], features: Vec<[u64; 3]>) -> bool {
        if self.seen.len() > Self::MAX_SEEN {
            self.seen.clear();
        }
        let known = self.seen.len();
        let input_hash = crc32c([input]);
        if known == 0 || input_hash.is_multiple_of(Self::SAMPLE_ONE_IN) {
            // A mutation often changes nothing, so the same input is sampled only once.
            self.seen.insert(input_hash);
        }
        let mix = |hash: u64, &number: &u64| (hash ^ number).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32);
        let setting = setting.iter().fold(1, mix);
        self.seen.extend(features.iter().map(|numbers| numbers.iter().fold(setting, mix) as u32));
        self.seen.len() > known
    }

    /// Writes the specimen's files, with one forged and the `dropped` ones left out, and exercises that store.
    fn exercise(&self, input: &[u8], (forged_name, forged): (&str, &[u8]), dropped: &[&str]) {
        let store = self.folder.join("store");
        fs::create_dir_all(&store).expect(SETUP);
        for (name, bytes) in self.files().iter().filter(|(name, _)| !dropped.iter().any(|end| name.ends_with(end))) {
            fs::write(store.join(name), if name == forged_name { forged } else { bytes }).expect(SETUP);
        }
        let variant = crc32c([input]) as usize;
        let (secret, progress) = (self.specimen.secret(), &mut |_| ControlFlow::Continue(()));
        let _ = crate::api::verify_with_secret(&store, secret.as_ref().filter(|_| variant & 64 == 0), progress);
        if variant.is_multiple_of(8) {
            let _ = crate::api::repair_with_secret(&store, self.folder.join("repaired"), secret.as_ref(), progress);
        }
        if let Ok(db) = open(&store, variant, self.specimen != Specimen::Plain && variant & 32 == 0, secret) {
            for name in ["", "carts"] {
                let _ = db.namespace(name).map(|db| exercise(&db));
            }
            let _ = (db.stats(), db.compact(), db.close());
        }
        fs::remove_dir_all(&self.folder).expect(SETUP);
    }
}

fn open(path: &Path, variant: usize, compresses: bool, secret: Option<Secret>) -> Result<Db> {
    let mmap = variant & 8 == 0;
    let compression = if compresses { "zstd" } else { "off" };
    let options = format!(
        "segment_size=4KiB,blob_threshold=150,auto_compact=false,ordered=true,mmap={mmap},compression={compression}"
    );
    let min_lazy_index_bytes = if variant & 16 == 0 { 0 } else { u64::MAX };
    let tuning = Tuning {
        background_threads: false,
        min_checkpoint_log_bytes: 1,
        min_lazy_index_bytes,
        trains_eagerly: true,
        ..Tuning::default()
    };
    Db::open_on(Arc::new(RealDisk), path, Options { secret, ..options.parse()? }, tuning, &mut Meter::default())
}

/// Runs reads and writes on the store, and ignores their errors.
fn exercise(db: &Db) {
    let _ = db.scan(Scan::all()).map(Iterator::count);
    let _ = db.scan(Scan::all().sorted()).map(Iterator::count);
    for key in 0..4 {
        let _ = (db.get(&[key]), db.metadata(&[key]), db.ttl(&[key]));
    }
    let _ = (db.put_with_ttl(&[0], b"new", Some(Duration::from_secs(9))), db.delete(&[1]), db.put(b"new", &[1; 160]));
    let _ = (db.insert_record(b"", None), db.count());
    if !db.namespace_name().is_empty() {
        let _ = db.clear();
    }
}

/// Builds a closed store with three segments and every kind of record, and returns its files.
fn build(path: &Path, specimen: Specimen) -> std::io::Result<Files> {
    let is_compressed = specimen != Specimen::Plain;
    // A fixed seed gives the same tables in each process, so that an input can be replayed.
    let folder = open(path, 0, false, specimen.secret())?.instance.engine()?.context().folder.clone();
    Manifest { hash_seed: 1, ..Manifest::read(&folder)? }.write(&folder)?;
    let db = open(path, 0, is_compressed, specimen.secret())?;
    if is_compressed {
        for key in 4..24 {
            db.put(
                &[key],
                format!("{{\"number\":{key},\"kind\":\"a value that is much like the others\"}}").as_bytes(),
            )?;
        }
        db.compact()?;
    }
    for round in 0..3 {
        if round > 0 {
            db.instance.enter(|engine, guard| engine.begin_commit(guard)?.rotate())?;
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
    let mut names = folder.list()?;
    names.sort();
    let kept = names.into_iter().filter(|name| name != names::RESERVE);
    kept.map(|name| fs::read(path.join(&name)).map(|bytes| (name, bytes))).collect()
}
