//! Converting the values that have a file of their own. Moving a record never touches its blob, so this is apart.

use std::sync::Arc;

use crate::base::progress::Meter;
use crate::base::{ErrorKind, Result};
use crate::engine::Write;
use crate::log::compression::BLOCK_LEN;
use crate::log::large_value::{LargeValue, LargeValueReader, compress_piece};
use crate::log::{Draft, Label, Record, Room, Segment};
use crate::maintenance::Run;

/// How many pieces of a value are tried, to tell whether it is worth compressing.
const TRIED_PIECES: u64 = 4;
/// Removing the old files takes a manifest, so it waits for so many bytes of them.
const REMOVED_AT_ONCE: u64 = 32 << 20;

impl Run<'_> {
    pub(super) fn convert_blobs(&mut self, meter: &mut Meter<'_>) -> Result<()> {
        let holders: Vec<u64> = self.state()?.blobs.keys().copied().collect();
        for position in holders {
            self.go_on()?;
            let state = self.state()?;
            let segment =
                state.view.segments.covering(position).filter(|_| state.blobs.contains_key(&position)).cloned();
            drop(state);
            let Some(segment) = segment else { continue };
            match segment.record(position).and_then(|record| self.convert_blob(&segment, &record, meter)) {
                // One that does not fit within the size limit stays as it is. So does a damaged one, which reads report.
                Err(error) if error.room_needed().is_some() || error.kind() == ErrorKind::TooLarge => {}
                Err(error) if error.damage().is_some() => {}
                outcome => outcome?,
            }
            let replaced_bytes = self.state()?.backlog.as_ref().map_or(0, |backlog| backlog.retired_bytes);
            if replaced_bytes >= REMOVED_AT_ONCE.min(self.engine.size_limit().map_or(u64::MAX, |limit| limit.step())) {
                self.remove_obsolete_files()?;
            }
        }
        self.remove_obsolete_files()
    }

    fn convert_blob(&mut self, segment: &Segment, record: &Record<'_>, meter: &mut Meter<'_>) -> Result<()> {
        let (engine, label) = (self.engine, record.label());
        let value = LargeValue::of_record(segment, record.position, record.value())?;
        if value.is_compressed == engine.compresses() {
            return Ok(());
        }
        let original = engine.open_blob(value)?;
        let keyspace = self.state()?.view.catalog.by_id(label.keyspace).cloned();
        let is_worthwhile = value.is_compressed || would_shrink(&original)?;
        let Some(keyspace) = keyspace.filter(|_| is_worthwhile) else { return Ok(()) };
        meter.expect(value.len);
        let (id, mut copy) = engine.begin_blob()?;
        let copied = original.for_each_run(|run| {
            self.go_on()?;
            engine.make_blob_room(&mut copy, run.len() as u64)?;
            copy.append(run).and_then(|()| meter.advance(run.len() as u64))
        });
        let finished = copied.and_then(|()| copy.finish());
        let compressed = finished.as_ref().is_ok_and(|value| value.is_compressed);
        let mut pending = engine.finish_blob(id, finished)?;

        let (label, guard) = (Label { continues: false, moved: true, compressed, ..*label }, engine.pin());
        let (draft, hash) =
            (Draft::new(label, record.key(), pending.reference()), engine.context().hasher.hash(record.key()));
        let (write, mut lock) = (Write::to_key(draft, &keyspace, hash, None), self.lock_writes(&guard)?);
        let is_current = lock.view.catalog.by_id(keyspace.id).is_some_and(|now| Arc::ptr_eq(now, &keyspace))
            && write.find_replaced(lock.view, &guard)?.is_some_and(|current| current.position == record.position);
        if is_current && !engine.has_expired(label.expires_at, record.position) {
            lock.commit_unacknowledged(&mut [write], Room::Ordinary)?;
            pending.keep();
        }
        Ok(())
    }
}

fn would_shrink(value: &LargeValueReader) -> Result<bool> {
    let (mut piece, mut stored) = (vec![0; BLOCK_LEN], Vec::new());
    let pieces = value.len().div_ceil(BLOCK_LEN as u64);
    for number in (0..pieces).step_by(pieces.div_ceil(TRIED_PIECES).max(1) as usize) {
        let len = value.read_at(number * BLOCK_LEN as u64, &mut piece)?;
        if compress_piece(&piece[..len], &mut stored) {
            return Ok(true);
        }
    }
    Ok(false)
}
