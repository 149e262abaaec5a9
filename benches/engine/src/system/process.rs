//! This process's own memory and I/O.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use memmap2::{Advice, MmapMut};

/// The text after `name:` in a file of such lines.
pub fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {file}"))?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let found = fields.find(|(label, _)| label.trim() == name);
    Ok(found.with_context(|| format!("{file} has no {name}"))?.1.trim().to_owned())
}

pub fn number(file: &str, name: &str) -> Result<u64> {
    Ok(field(file, name)?.trim_end_matches(" kB").parse()?)
}

pub fn anonymous_bytes() -> Result<u64> {
    Ok(number("/proc/self/status", "RssAnon")? * 1024)
}

/// Returns a process's proportional set size (PSS), excluding hashkv's log. The log's pages belong to the page cache,
/// no matter which process maps them.
pub fn proportional_bytes(process: u32) -> Result<u64> {
    let mut kibibytes = 0;
    let mut is_log = false;
    for line in fs::read_to_string(format!("/proc/{process}/smaps"))?.lines() {
        match line.split_once(' ') {
            Some(("Pss:", size)) if !is_log => kibibytes += size.trim().trim_end_matches(" kB").parse::<u64>()?,
            Some((first, _)) if !first.ends_with(':') => is_log = line.trim_end_matches(" (deleted)").ends_with(".log"),
            _ => {}
        }
    }
    Ok(kibibytes * 1024)
}

pub fn bytes_read_from_disk() -> Result<u64> {
    number("/proc/self/io", "read_bytes")
}

/// Counts a page each time it is dirtied, even if its file is deleted before the page is written.
pub fn bytes_written_to_disk() -> Result<u64> {
    number("/proc/self/io", "write_bytes")
}

/// The highest value that `gauge` shows while `work` runs. The kernel keeps no peak of anonymous
/// memory or of a directory's size, so they are sampled.
pub fn peak_during(
    period: Duration,
    gauge: impl Fn() -> Result<u64> + Send,
    work: impl FnOnce() -> Result<()>,
) -> Result<u64> {
    let (working, finished) = mpsc::channel::<()>();
    thread::scope(|scope| {
        let sampler = scope.spawn(move || {
            let mut peak = gauge()?;
            while finished.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                peak = peak.max(gauge()?);
            }
            Ok(peak.max(gauge()?))
        });
        let outcome = work();
        drop(working);
        outcome.and(sampler.join().expect("the sampler panicked"))
    })
}

/// Faults in and then frees enough memory to cache this many bytes of keys and values. A virtual machine may return
/// idle memory to its host, which makes the next access much slower. Without this step, speed would depend on what ran
/// before.
pub fn prefault_memory(bytes: u64) -> Result<()> {
    let memory = MmapMut::map_anon(bytes as usize * 3 / 2 + (32 << 20))?;
    // Huge pages are only an optimization, so ignore a failure.
    memory.advise(Advice::HugePage).ok();
    Ok(memory.advise(Advice::PopulateWrite)?)
}

/// Ends this process as `kill -9` would.
pub fn kill_self() -> Result<()> {
    Ok(rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL)?)
}
