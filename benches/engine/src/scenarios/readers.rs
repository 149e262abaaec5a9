//! The memory of several processes that read one store.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::job::Job;
use crate::stores::Hashkv;
use crate::system::fork::Child;
use crate::system::process::proportional_bytes;
use crate::workload::{Driver, Limit, Mix};

/// The time that an idle reader needs to apply the last writes in the background.
const CATCH_UP_TIME: Duration = Duration::from_millis(300);

/// Forked readers inherit this process's open store, and the others open their own. This process is the writer, if
/// there is one, and its share of the memory is not counted.
pub fn memory(job: &Job, count: u8, forked: bool, writer: bool) -> Result<()> {
    let open = |writes| Hashkv::open(&job.setup(job.data()), if writes { "" } else { "read_only=true" });
    let inherited = if forked { Some(open(writer)?) } else { None };
    if let Some(store) = &inherited {
        read(job, store, 0, Duration::ZERO)?;
    }
    let time = if writer { job.time(1.0) } else { Duration::ZERO };
    let work = |number| match &inherited {
        Some(store) => read(job, store, number, time).map(|()| None),
        None => open(false).and_then(|store| read(job, &store, number, time).map(|()| Some(store))),
    };
    let readers = (1..=count).map(|number| Child::fork(|| work(number))).collect::<Result<Vec<_>>>()?;
    let opened = if writer && !forked { Some(open(true)?) } else { None };

    readers.iter().try_for_each(Child::start)?;
    if writer && let Some(store) = opened.as_ref().or(inherited.as_ref()) {
        write(job, store)?;
    }
    readers.iter().try_for_each(Child::wait_for_work)?;
    thread::sleep(CATCH_UP_TIME);
    let bytes = readers.iter().map(|reader| proportional_bytes(reader.id)).sum::<Result<u64>>()?;
    let kind = match (forked, writer) {
        (false, false) => "on a quiet store",
        (true, false) => "forked",
        (false, true) => "beside a writer",
        (true, true) => "forked from the writer",
    };
    job.report(&format!("{count} {kind}, MB"), bytes as f64 / 1e6);
    Ok(())
}

/// Runs enough gets to touch every page of the index, and then continues for `time`.
fn read(job: &Job, store: &Hashkv, number: u8, time: Duration) -> Result<()> {
    let driver = Driver::new(store, job.data()).numbered(number);
    driver.run(Mix::GET, Limit::operations(job.settings.keys / 16))?;
    driver.run(Mix::GET, Limit::time(time)).map(drop)
}

/// Overwrites 5% of the keys, which is about 12 keys on each page of the index.
fn write(job: &Job, store: &Hashkv) -> Result<()> {
    let driver = Driver::new(store, job.data()).numbered(u8::MAX);
    for _ in 0..50 {
        driver.run(Mix::OVERWRITE, Limit::operations(job.settings.keys / 1_000))?;
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
