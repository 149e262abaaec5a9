//! A second build of hashkv, measured as one more store.

use std::fs;

use anyhow::{Context, Result};

use crate::job::Job;
use crate::scenarios;
use crate::stores::{Hashkv, Kind};

/// Runs the job with the baseline library. Skips it if that library lacks an option that the task needs.
pub fn perform(mut job: Job) -> Result<()> {
    job.settings.library = job.settings.baseline.take().context("--baseline names no library")?;
    job.store = Kind::Hashkv;
    if let Some(option) = job.task.required_option() {
        let probe = job.in_folder("probe")?;
        // Fail, rather than skip, if the library cannot open a store even with the default options.
        Hashkv::open(&probe.setup(job.data()), "")?;
        let refusal = Hashkv::open(&probe.setup(job.data()), option).err();
        fs::remove_dir_all(&probe.dir)?;
        if let Some(refusal) = refusal {
            eprintln!("skipping the baseline: {refusal:#}");
            return Ok(());
        }
    }
    scenarios::perform(&job)
}
