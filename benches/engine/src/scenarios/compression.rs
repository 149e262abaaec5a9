//! `compression=zstd` compared with RocksDB's zstd, and its cost on incompressible values.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::job::Job;
use crate::stores::{Hashkv, Kind, Rocksdb, Setup, Store};
use crate::system::files::disk_bytes;
use crate::system::process::prefault_memory;
use crate::workload::{Corpus, Dataset, Limit, Pair, repeat, scramble, write_key};

const ZSTD_OPTION: &str = "compression=zstd";

fn bytes_of(pairs: &[Pair]) -> u64 {
    pairs.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum()
}

fn setup<'a>(job: &'a Job, pairs: &[Pair]) -> Setup<'a> {
    let value_len = pairs.iter().map(|(_, value)| value.len()).max().unwrap_or(0);
    Setup { copies_out: true, ..job.setup(Dataset { value_len, ..Dataset::standard(pairs.len() as u64) }) }
}

/// Returns the nanoseconds per pair to put, compact and sync all pairs.
fn load(store: &dyn Store, pairs: &[Pair], compact: impl FnOnce() -> Result<()>) -> Result<f64> {
    prefault_memory(bytes_of(pairs))?;
    let mut session = store.session()?;
    let start = Instant::now();
    pairs.iter().try_for_each(|(key, value)| session.put(key, value))?;
    compact()?;
    store.settle()?;
    Ok(start.elapsed().as_nanos() as f64 / pairs.len() as f64)
}

fn load_hashkv(job: &Job, pairs: &[Pair], options: &str) -> Result<f64> {
    let store = Hashkv::open(&setup(job, pairs), options)?;
    load(&store, pairs, || store.compact())
}

fn time_gets(store: &dyn Store, pairs: &[Pair], limit: Limit) -> Result<f64> {
    let mut session = store.session()?;
    let mut get = |(key, value): &Pair| {
        let mut is_correct = false;
        session.get(key, &mut |found| is_correct = found == value)?;
        ensure!(is_correct, "the value of {} is missing or wrong", key.escape_ascii());
        Ok(())
    };
    pairs.iter().try_for_each(&mut get)?;
    Ok(repeat(limit, |step| get(&pairs[(scramble(step) % pairs.len() as u64) as usize]))?.nanos_each())
}

pub fn corpus(job: &Job, corpus: Corpus) -> Result<()> {
    let pairs = corpus.pairs(job.settings.keys / 4)?;
    let name = corpus.name();
    let ours = job.in_folder("hashkv")?;
    let mut put = load_hashkv(&ours, &pairs, ZSTD_OPTION)?;
    let mut bytes = disk_bytes(&ours.dir)?;
    let store: Box<dyn Store> = if job.store == Kind::Rocksdb {
        let theirs = job.in_folder("rocksdb")?;
        let cache_bytes = bytes;
        let open = || Rocksdb::open_with_zstd(&setup(&theirs, &pairs), cache_bytes);
        put = load(&open()?, &pairs, || Ok(()))?;
        bytes = disk_bytes(&theirs.dir)?;
        Box::new(open()?)
    } else {
        Box::new(Hashkv::open(&setup(&ours, &pairs), ZSTD_OPTION)?)
    };
    job.report(&format!("{name}: folder over raw bytes, ×"), bytes as f64 / bytes_of(&pairs) as f64);
    job.report(&format!("{name}: put and compact, ns"), put);
    job.report(&format!("{name}: get, ns"), time_gets(&*store, &pairs, job.read_limit())?);
    Ok(())
}

/// Alternates between stores with and without compression, and compares the medians of each figure.
pub fn random_bytes(job: &Job, len: usize) -> Result<()> {
    let pair = |id: u64| {
        let mut key = vec![0; 16];
        let words = (0..).map(|word| scramble(id << 24 | word).to_le_bytes());
        write_key(&mut key, id);
        (key, words.flatten().take(len).collect())
    };
    let pairs: Vec<Pair> = (0..job.data().bytes() / 4 / (16 + len as u64)).map(pair).collect();
    let mut samples: [[Vec<f64>; 3]; 2] = Default::default();
    for round in 0..30_usize {
        // The order is off, on, on, off and so on, so that neither setting always runs first.
        let side = round.div_ceil(2) % 2;
        let job = job.in_folder(&round.to_string())?;
        let options = ["", ZSTD_OPTION][side];
        let put = load_hashkv(&job, &pairs, options)?;
        let bytes = disk_bytes(&job.dir)? as f64;
        let get = time_gets(&Hashkv::open(&setup(&job, &pairs), options)?, &pairs, Limit::time(job.time(0.1)))?;
        for (samples, figure) in samples[side].iter_mut().zip([put, get, bytes]) {
            samples.push(figure);
        }
        std::fs::remove_dir_all(&job.dir)?;
    }
    let median = |mut samples: Vec<f64>| {
        samples.sort_by(f64::total_cmp);
        samples[samples.len() / 2]
    };
    let [off, on] = samples.map(|side| side.map(median));
    for (at, name) in ["put and compact", "get", "folder"].into_iter().enumerate() {
        job.report(&format!("{name} at {len} bytes, ×"), on[at] / off[at]);
    }
    Ok(())
}
