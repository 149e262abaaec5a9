//! Puts on copy-on-write file systems, where a write through a mapping may have to allocate a new block.

use anyhow::Result;

use crate::job::Job;
use crate::stores::{Kind, Setup};
use crate::system::mount::FileSystem;
use crate::system::process::{bytes_written_to_disk, prefault_memory};
use crate::workload::{Driver, Limit, Mix};

pub fn load_and_overwrite(job: &Job, file_system: FileSystem) -> Result<()> {
    let data = job.data();
    let name = file_system.name();
    let image = job.dir.join("image");
    let job = &job.in_folder("mount")?;
    file_system.mount(&image, (4 << 30) + 16 * data.bytes(), &job.dir)?;

    let store = job.store.open(&Setup { overwrites: 2 * data.keys, ..job.setup(data) })?;
    let driver = Driver::new(&*store, data);
    // Each page is cached twice: for the file, and for the image.
    prefault_memory(2 * data.bytes())?;
    job.report(&format!("{name} load, ns"), driver.load(job.time(1.5))?);
    store.settle()?;
    driver.warm(job.time(0.7))?;
    job.report(&format!("{name} get, ns"), driver.run(Mix::GET, job.read_limit())?.nanos_each());
    prefault_memory(2 * data.bytes())?;
    job.report(&format!("{name} overwrite, ns"), driver.run(Mix::OVERWRITE, job.write_limit())?.nanos_each());

    if job.store == Kind::Hashkv {
        prefault_memory(4 * data.bytes())?;
        let written_before = bytes_written_to_disk()?;
        let timing = driver.run(Mix::OVERWRITE, Limit { operations: 4 * data.keys, time: job.time(8.0) })?;
        store.settle()?;
        let written = bytes_written_to_disk()? - written_before;
        job.report(&format!("{name} overwrite beside compaction, ns"), timing.nanos_each());
        let user_bytes = timing.operations * data.pair_len() as u64;
        job.report(&format!("{name} write amplification, ×"), written as f64 / user_bytes as f64);
    }
    Ok(())
}
