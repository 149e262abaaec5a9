//! Collects the damage found in a store, and reads segments past the damage.

use std::ops::Range;

use crate::base::progress::Meter;
use crate::base::{Damage, Result};
use crate::log::{FileId, Kind, Record, Scanner, Segment};
use crate::sys;

const PROGRESS_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Findings {
    /// How many sound records were read.
    pub records: u64,
    pub damage: Vec<Damage>,
    /// The stretches of the log that could not be read, each with its segment.
    pub lost: Vec<(FileId, Range<u64>)>,
}

impl Findings {
    /// Records the error and returns `None` if `outcome` is corruption, or a device error at `offset`. Any other error
    /// is returned.
    pub fn note<T>(&mut self, file: &str, offset: u64, outcome: Result<T>) -> Result<Option<T>> {
        let error = match outcome {
            Ok(value) => return Ok(Some(value)),
            Err(error) => error,
        };
        match error.damage() {
            Some(damage) => self.damage.push(damage.clone()),
            None if error.raw_os_error().is_some_and(sys::is_device_failure) => {
                self.note_problem(file, offset, &error.to_string())
            }
            None => return Err(error),
        }
        Ok(None)
    }

    pub fn note_problem(&mut self, file: &str, offset: u64, problem: &str) {
        self.damage.push(Damage { file: file.into(), offset, problem: problem.into() });
    }

    pub fn lost_bytes(&self) -> u64 {
        self.lost.iter().map(|(_, positions)| positions.end.saturating_sub(positions.start)).sum()
    }

    /// Visits each intact record up to the segment's seal or `end`, and records the damaged ranges between them.
    pub fn read_segment(
        &mut self,
        segment: &Segment,
        end: u64,
        meter: &mut Meter<'_>,
        mut visit: impl FnMut(&Record<'_>) -> Result<()>,
    ) -> Result<()> {
        let name = segment.id.segment_name();
        let base = segment.id.position;
        let reach = segment.readable_end(end)?;
        let mut scanner = Scanner::new(segment.start()..reach);
        let mut reported = segment.start();
        let mut unread_from = segment.start();
        while scanner.position < reach {
            let position = scanner.position;
            let Some(record) = self.note(&name, position - base, scanner.next(segment))?.flatten() else {
                scanner.skip_damage(segment);
                unread_from = if scanner.position < reach { scanner.position } else { end };
                self.lost.push((segment.id, position..unread_from));
                continue;
            };
            segment.commit_to(record.end());
            self.records += 1;
            visit(&record)?;
            if record.header().kind == Kind::SEAL {
                return meter.advance(record.end() - reported);
            }
            unread_from = record.end();
            if unread_from - reported > PROGRESS_BYTES {
                meter.advance(unread_from - std::mem::replace(&mut reported, unread_from))?;
            }
        }
        if unread_from < end {
            self.note_problem(&name, reach - base, "the file is cut short");
            self.lost.push((segment.id, unread_from..end));
        }
        meter.advance(scanner.position - reported)
    }
}
