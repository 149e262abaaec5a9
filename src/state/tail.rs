//! Finding where the log ends after a crash.
//!
//! Past the synced position, pages may have reached the disk in any order, so a valid record after an invalid one
//! proves nothing. The log ends with the last complete commit before the first invalid data.

use super::Context;
use crate::base::progress::Meter;
use crate::base::{Damage, Result};
use crate::log::blob::BlobReader;
use crate::log::compression::DictionaryChange;
use crate::log::{BlobRef, FileId, Kind, Scanner, SegmentFiles};

/// Where the last whole commit ends.
pub struct LogEnd {
    pub position: u64,
    pub segment: FileId,
    /// The invalid data that stopped the search, or `None` if it reached the end of a file. The unwritten rest of a
    /// preallocated file also counts as invalid data.
    pub flaw: Option<Damage>,
}

/// Scans forward from `synced`, which must be the end of a commit in `segment`.
pub fn find_end(context: &Context, segment: FileId, synced: u64, meter: &mut Meter<'_>) -> Result<LogEnd> {
    let mut end = LogEnd { position: synced, segment, flaw: None };
    if let Err(error) = scan(context, &mut end, meter) {
        end.flaw = Some(error.damage().cloned().ok_or(error)?);
    }
    Ok(end)
}

fn scan(context: &Context, end: &mut LogEnd, meter: &mut Meter<'_>) -> Result<()> {
    // Do not map the files: a writer that opens meanwhile may truncate them, and reading the mapping would then crash.
    // Do not decrypt: a record with a valid checksum is not torn, and replay reports it if it is not authentic.
    let files = SegmentFiles::as_stored(context.folder.clone(), context.store_id);
    let mut segment = files.open(end.segment, None)?;
    let mut start = end.position;
    loop {
        let mut scanner = Scanner::new(start..segment.readable_end(u64::MAX)?);
        let mut seal = None;
        while let Some(record) = scanner.next(&segment)? {
            let header = record.header();
            if header.kind == Kind::SEAL {
                seal = record.number().map(|tag| (tag, header.continues));
                continue;
            }
            // A blob is removed only after a manifest covers its replacement. So if one is missing here, it never
            // reached the disk.
            if header.kind == Kind::PUT_BLOB {
                let blob = BlobRef::of_record(&segment, record.position, record.value())?;
                BlobReader::open(&context.folder, context.store_id, blob)?.for_each_run(|_| meter.advance(0))?;
            }
            // The same goes for a dictionary, which a backup that was interrupted may lack.
            if header.kind == Kind::DICTIONARY
                && let Some(DictionaryChange::Add(file)) = DictionaryChange::decode(record.value())
            {
                file.read(&context.folder, context.store_id)?;
            }
            if !header.continues {
                (end.position, end.segment) = (record.end(), segment.id);
            }
        }
        meter.advance(0)?;
        let Some((tag, continues)) = seal else { return Ok(()) };
        segment = files.open(FileId { position: segment.limit(), tag }, None)?;
        start = segment.start();
        if !continues {
            (end.position, end.segment) = (start, segment.id);
        }
    }
}
