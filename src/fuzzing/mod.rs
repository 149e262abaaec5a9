//! The bodies of the fuzz targets in `fuzz/`. `cargo test` runs them too, on seeded input.
//!
//! Each gives its input to a parser as it is. It then uses the input to edit a file of a small real store, makes the
//! checksums right again, and works that store. A forged file may give any answer or error, but no panic, no hang,
//! and no large allocation.

#[cfg(feature = "compression")]
mod compression;

use std::collections::HashSet;
use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

#[cfg(feature = "compression")]
pub use self::compression::compression;
use crate::api::{Db, Reader, Scan, Writer};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::units::{parse_duration, parse_size};
use crate::base::{Options, Result};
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

/// Where stores are forged, and which of them are worth working.
///
/// Working a store costs as much as parsing a hundred forged files, and most forgeries are like an earlier one. So a
/// store is worked if its forged file has a trait that none has had before, and otherwise by lot. A new `Forge` works
/// the first that it is given, so a failing input fails again when it is run alone.
pub struct Forge {
    folder: PathBuf,
    seen: HashSet<u32>,
    /// Which of the two specimens is forged.
    is_compressed: bool,
}

/// Records, as they are read at recovery and by a get.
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
        // Past the end of the log, any records can be made from nothing.
        [0xff, ..] => bytes.extend(input),
        _ => edit(&mut bytes[HEADER..], input),
    }
    if forge.wants(input, &[crc32c([name.as_bytes()]).into(), dropped.len() as u64], log_traits(original, &bytes)) {
        mend_checksums(name, &mut bytes);
        forge.work(input, (name, &bytes), dropped);
    }
}

fn mend_checksums(segment: &str, bytes: &mut [u8]) {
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

/// What the changed records say, or else where the log stops making sense.
fn log_traits(original: &[u8], forged: &[u8]) -> Vec<[u64; 3]> {
    let (mut at, mut traits) = (HEADER, Vec::with_capacity(16));
    while let Some(record) = record_at(forged, at).filter(|record| record.layout.is_supported()) {
        let end = record.end() as usize;
        if original.get(at + 4..end) != Some(&forged[at + 4..end]) {
            let header = record.header();
            let words = record.value().as_chunks().0.iter().map(|&word| scale(u64::from_le_bytes(word)));
            let fields = [
                u64::from(header.continues) + 2 * u64::from(header.moved),
                scale(header.keyspace),
                scale(header.expires_at),
                scale(record.key().len() as u64),
                scale(record.key().first().map_or(0, |&byte| byte.into())),
                scale(record.value().len() as u64),
            ];
            let fields = fields.into_iter().chain(words.take(if header.kind == Kind::PUT { 0 } else { 3 }));
            let place = at.min(original.len()) as u64;
            traits.push([place, 0, header.kind.0.into()]);
            traits.extend(fields.zip(1..).map(|(value, field)| [u64::from(header.kind.0), field, value]));
        }
        at = end;
    }
    if at < forged.len() {
        // Whatever came before, such a log is refused or cut here.
        return vec![[
            at.min(original.len()) as u64 / 16,
            u64::MAX,
            RecordLayout::parse(&forged[at..]).is_some().into(),
        ]];
    }
    traits
}

/// Small numbers differ by their value, and others by their size.
fn scale(number: u64) -> u64 {
    if number < 8 { number } else { 8 + u64::from(number.ilog2()) / 4 }
}

/// Hint files.
pub fn hints(input: &[u8], forge: &mut Forge) {
    let mut summaries = Vec::new();
    hint::decode_block(input, 64, 1 << 32, &mut summaries);
    assert!(summaries.is_sorted_by(|earlier, later| earlier.end() == later.position));

    let (name, original) = forge.pick(".hint", input);
    let Role::Hint(id) = Role::of(name) else { return };
    let block = spliced(&original[HEADER + 8..], input);
    if forge.wants(input, &[id.position], byte_traits(&original[HEADER + 8..], &block)) {
        let checksum = bind(crc32c([&block]), id.tag, id.position + header::LEN);
        let bytes = [&original[..HEADER], &(block.len() as u32).to_le_bytes(), &checksum.to_le_bytes(), &block];
        forge.work(input, (name, &bytes.concat()), &[".index"]);
    }
}

/// The checkpoint: its directory, and the tables.
pub fn checkpoint(input: &[u8], forge: &mut Forge) {
    if let Some(encoded) = Directory::decode(input, 1 << 20).map(|directory| directory.encode()) {
        assert_eq!(Directory::decode(&encoded, 1 << 20).map(|directory| directory.encode()), Some(encoded));
    }
    let (name, original) = forge.pick(".index", input);
    let (mut header, mut bytes) = (header_of(original), original.to_vec());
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
    if forge.wants(input, &[is_readable.into()], byte_traits(&original[HEADER..], &forged)) {
        (header.fields[3], header.fields[4]) = (body.len() as u64, crc32c([&body]).into());
        forge.work(input, (name, &[header.encode(header::CHECKPOINT), forged].concat()), &[]);
    }
}

/// The manifest.
pub fn manifest(input: &[u8], forge: &mut Forge) {
    if let Some(manifest) = Manifest::decode(0, input) {
        assert_eq!(Manifest::decode(0, &manifest.encode()), Some(manifest));
    }
    let (name, original) = forge.pick(".manifest", input);
    let (mut header, body) = (header_of(original), spliced(&original[HEADER..], input));
    let is_readable = Manifest::decode(0, &body).is_some();
    if forge.wants(input, &[is_readable.into()], byte_traits(&original[HEADER..], &body)) {
        (header.fields[0], header.fields[1]) = (body.len() as u64, crc32c([&body]).into());
        forge.work(input, (name, &[header.encode(header::MANIFEST), body].concat()), &[]);
    }
}

/// The first byte that differs, what it has become, and whether it is the only one.
fn byte_traits(original: &[u8], forged: &[u8]) -> Vec<[u64; 3]> {
    let place = original.iter().zip(forged).take_while(|(old, new)| old == new).count();
    let byte = forged.get(place).map_or(0, |&byte| if byte < 0x80 { scale(byte.into()) } else { 0x80 });
    let is_alone = original.get(place + 1..) == forged.get(place + 1..);
    vec![[place as u64, byte, u64::from(is_alone) + 2 * scale(forged.len().abs_diff(original.len()) as u64 / 4).min(2)]]
}

/// The leaves of a saved order. Those that are accepted must make a tree that is sorted, and stays so when it is edited.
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
            let (mut set, edits, mut keys) = (builder.finish(), input.chunks(3).collect::<Keys>(), Keys::default());
            set.apply(&edits, 0..edits.len(), |at| at % 2 == 0);
            let _ = set.visit(None, false, |key| {
                keys.push(key);
                ControlFlow::Continue(())
            });
            assert!(keys.len() as u64 == set.len() && keys.iter().is_sorted_by(|earlier, later| earlier < later));
        }
    }
}

/// Options, sizes and durations. Options that are accepted must come back from their own text.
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

fn header_of(file: &[u8]) -> FileHeader {
    let mut numbers = Decoder(&file[12..]);
    let mut next = || numbers.u64().unwrap_or(0);
    FileHeader { store_id: next(), fields: std::array::from_fn(|_| next()) }
}

impl Forge {
    /// One in so many forgeries is worked, though it has no new trait. These try the traits in combination.
    const LOT: u32 = 101;
    /// Keeps `seen` within the fuzzer's limit on one allocation.
    const MEMORY: usize = 1 << 20;

    /// The folder is made and removed for each store.
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, seen: HashSet::new(), is_compressed: false }
    }

    fn files(&self) -> &'static [(String, Vec<u8>)] {
        static SPECIMENS: [OnceLock<Files>; 2] = [const { OnceLock::new() }; 2];
        SPECIMENS[usize::from(self.is_compressed)].get_or_init(|| {
            let files = specimen(&self.folder, self.is_compressed).expect(SETUP);
            fs::remove_dir_all(&self.folder).expect(SETUP);
            files
        })
    }

    /// One of the specimen's files with this ending.
    fn pick(&self, ending: &str, input: &[u8]) -> (&'static str, &'static [u8]) {
        let candidates: Vec<_> = self.files().iter().filter(|(name, _)| name.ends_with(ending)).collect();
        let (name, bytes) = candidates[input.len() / 2 % candidates.len()];
        (name, bytes)
    }

    /// Notes the traits, each of which counts anew in another `setting`.
    fn wants(&mut self, input: &[u8], setting: &[u64], traits: Vec<[u64; 3]>) -> bool {
        if self.seen.len() > Self::MEMORY {
            self.seen.clear();
        }
        let (known, ticket) = (self.seen.len(), crc32c([input]));
        if known == 0 || ticket.is_multiple_of(Self::LOT) {
            // A mutation often changes nothing, so a ticket wins only once.
            self.seen.insert(ticket);
        }
        let mix = |hash: u64, &number: &u64| (hash ^ number).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32);
        let setting = setting.iter().fold(1, mix);
        self.seen.extend(traits.iter().map(|numbers| numbers.iter().fold(setting, mix) as u32));
        self.seen.len() > known
    }

    /// Lays out the specimen with one file forged and without the `dropped` ones, and works that store.
    fn work(&self, input: &[u8], (forged_name, forged): (&str, &[u8]), dropped: &[&str]) {
        let store = self.folder.join("store");
        fs::create_dir_all(&store).expect(SETUP);
        for (name, bytes) in self.files().iter().filter(|(name, _)| !dropped.iter().any(|end| name.ends_with(end))) {
            fs::write(store.join(name), if name == forged_name { forged } else { bytes }).expect(SETUP);
        }
        let variant = crc32c([input]) as usize;
        let _ = crate::api::verify(&store);
        if variant.is_multiple_of(8) {
            let _ = crate::api::repair(&store, self.folder.join("repaired"));
        }
        if let Ok(db) = open(&store, variant, self.is_compressed && variant & 32 == 0) {
            for name in ["", "carts"] {
                let _ = db.namespace(name).map(|db| work(&db));
            }
            let _ = (db.stats(), db.compact(), db.close());
        }
        fs::remove_dir_all(&self.folder).expect(SETUP);
    }
}

fn open(path: &Path, variant: usize, compresses: bool) -> Result<Db> {
    let (mmap, compression) = (variant & 8 == 0, if compresses { "zstd" } else { "off" });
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
    Db::open_on(Arc::new(RealDisk), path, options.parse()?, tuning, &mut Meter::default())
}

/// Goes on after each error.
fn work(db: &Db) {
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

/// A closed store of three segments, with every kind of record.
fn specimen(path: &Path, is_compressed: bool) -> std::io::Result<Files> {
    // A fixed seed gives the same tables in each process, so that an input can be replayed.
    let folder = open(path, 0, false)?.instance.engine()?.context().folder.clone();
    Manifest { hash_seed: 1, ..Manifest::read(&folder)? }.write(&folder)?;
    let db = open(path, 0, is_compressed)?;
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
