//! Moving a manifest forward over the log, without building an index.

use std::sync::Arc;

use super::{Catalog, Change, Context, State, View};
use crate::base::Result;
use crate::log::{FileId, KeyHash, Kind, Manifest, Scanner, Segment, SegmentSet, Summary, names};

/// Returns the manifest for the end of `segments`.
///
/// `segments` must be the manifest's segments, under any names, and those after them, each with its length.
pub fn advance_manifest(context: &Context, manifest: &Manifest, segments: Vec<(FileId, u64)>) -> Result<Manifest> {
    let has_listed = |(index, (listed, len)): (usize, &(FileId, u64))| {
        segments.get(index).is_some_and(|(id, present)| id.position == listed.position && present >= len)
    };
    if !manifest.segments.iter().enumerate().all(has_listed) {
        return Err(context.folder.damaged(
            names::MANIFEST,
            0,
            "the copy lacks a part of the log that its manifest lists",
        ));
    }
    let guard = context.rcu.pin();
    let files = context.segment_files();
    files.dictionaries.adopt(manifest, &guard);
    let open = |&(id, len): &(FileId, u64)| -> Result<Arc<Segment>> {
        let segment = files.open(id, None)?;
        segment.commit_to(id.position + len);
        Ok(segment)
    };
    let later: Vec<_> = segments[manifest.segments.len() - 1..].iter().map(open).collect::<Result<_>>()?;
    let catalog = Arc::new(Catalog::of_manifest(context, manifest)?);
    let view = View { files, segments: Arc::new(SegmentSet::new(later.clone())), catalog };
    let mut state = State::new(context, view, manifest);
    state.evicted_before = manifest.extensions.evicted_before;

    for segment in &later {
        let mut scanner = Scanner::new(manifest.position().max(segment.start())..segment.end());
        while let Some(record) = scanner.next(segment)? {
            let header = record.header();
            if !header.kind.is_put() && header.kind != Kind::DELETE {
                let summary = Summary::new(header, KeyHash::default(), record.position, record.bytes.len() as u64);
                state.apply_other(&Change { segment, summary, key: record.key(), value: record.value() }, &guard)?;
            }
        }
        state.position = segment.end();
    }
    Ok(Manifest { segments, expired_early: manifest.expiry_marks(), ..state.manifest() })
}
