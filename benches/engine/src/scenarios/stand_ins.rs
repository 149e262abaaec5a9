//! What do features cost a program that does not use them? No build of hashkv lacks them, so the
//! question has no direct answer. These are the nearest things that can be measured.

use std::fs::{self, File};
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use memmap2::MmapRaw;

use crate::job::Job;
use crate::stores::{Hashkv, Session, Setup, Store, Visit};
use crate::system::process::wake_memory;
use crate::workload::{Driver, Limit, Mix, alternate};

/// A store that has used every feature and now uses none, beside one that never did. This shows
/// what the features leave behind, but not the branches that both stores take.
pub fn idle_features(job: &Job) -> Result<()> {
    let open = |name| {
        let dir = job.dir.join(name);
        fs::create_dir(&dir)?;
        // One store's background work would be charged to the other's turn.
        Hashkv::open(&Setup { dir: &dir, ..job.setup(job.data()) }, QUIET)
    };
    let (plain, used) = (open("plain")?, open("used")?);
    used.use_every_feature()?;
    let drivers = [Driver::new(&plain, job.data()), Driver::new(&used, job.data())];
    drivers.iter().try_for_each(Driver::fill)?;
    compare(job, "features once used", [&drivers[0], &drivers[1]])
}

/// A lone process pays for sharing by checking a word before each call, and by publishing the
/// log's end on a shared page after each commit. Here it pays that a second time.
pub fn lone_process(job: &Job) -> Result<()> {
    let store = Hashkv::open(&job.setup(job.data()), QUIET)?;
    let file = File::create_new(job.dir.join("page"))?;
    file.set_len(4096)?;
    let page = MmapRaw::map_raw(&file)?;
    // SAFETY: the page is aligned, outlives the reference, and is used in no other way.
    let word = unsafe { AtomicU64::from_ptr(page.as_mut_ptr().cast()) };
    let [once, twice] = [None, Some(word)].map(|word| Publishing { inner: &store, word });
    let drivers = [Driver::new(&once, job.data()), Driver::new(&twice, job.data()).numbered(1)];
    drivers[0].fill()?;
    compare(job, "sharing paid twice", [&drivers[0], &drivers[1]])
}

const QUIET: &str = "auto_compact=false,sync=never";

fn compare(job: &Job, label: &str, drivers: [&Driver; 2]) -> Result<()> {
    drivers.iter().try_for_each(|driver| driver.warm(job.time(0.3)))?;
    for (name, mix) in [("get", Mix::GET), ("put", Mix::OVERWRITE)] {
        wake_memory(job.data().bytes())?;
        let turn = |side: usize, limit: Limit| drivers[side].run(mix, limit);
        let [without, with] = alternate(job.time(0.3), turn)?;
        job.report(&format!("{name} with {label}, ×"), with / without);
    }
    Ok(())
}

/// Wraps a store or one of its sessions.
struct Publishing<'a, T> {
    inner: T,
    word: Option<&'a AtomicU64>,
}

impl Store for Publishing<'_, &Hashkv> {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(Publishing { inner: self.inner.session()?, word: self.word }))
    }

    fn settle(&self) -> Result<()> {
        self.inner.settle()
    }
}

impl Session for Publishing<'_, Box<dyn Session + '_>> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let seen = self.word.map(|word| (word, word.load(Ordering::Acquire)));
        self.inner.put(key, value)?;
        if let Some((word, end)) = seen {
            word.store(end + 1, Ordering::Release);
        }
        Ok(())
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        black_box(self.word.map(|word| word.load(Ordering::Acquire)));
        self.inner.get(key, visit)
    }
}
