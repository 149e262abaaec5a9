//! Finding the namespace of a record, even if that namespace has been cleared or dropped since.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::{LogReader, lost};
use crate::base::Result;
use crate::engine::Engine;
use crate::log::{Bookmark, Kind, NamespaceName, Record, Replaced, Segment, SegmentFiles};

/// A record has only the id of its keyspace. If the catalog no longer has that id, a later record has cleared or dropped
/// the namespace, and that record has both the id and the name.
#[derive(Default)]
pub struct KeyspaceNames {
    known: BTreeMap<u64, Arc<str>>,
    /// The last answer. Most records are in the same keyspace as the one before.
    last: (Option<u64>, Arc<str>),
    /// Searches the log ahead of the feed. It continues where it stopped, so it reads each record at most once.
    lookahead: Option<LogReader>,
}

impl KeyspaceNames {
    /// `current` is the record that the feed is at.
    #[inline]
    pub fn get(
        &mut self,
        engine: &Engine,
        keyspace: u64,
        current: (&SegmentFiles, &Arc<Segment>, &Record<'_>),
    ) -> Result<&Arc<str>> {
        if self.last.0 != Some(keyspace) {
            if !self.known.contains_key(&keyspace) {
                self.search(engine, keyspace, current)?;
            }
            let unknown = || lost(engine, "an earlier release has cleared or dropped the namespace of a change");
            self.last = (Some(keyspace), self.known.get(&keyspace).ok_or_else(unknown)?.clone());
        }
        Ok(&self.last.1)
    }

    /// Notes a record that binds or drops a namespace, which the feed has reached.
    pub fn note(&mut self, record: &Record<'_>, name: &Arc<str>) {
        if let Replaced::Keyspace(ended) = Replaced::decode(record.value()) {
            self.known.remove(&ended);
        }
        if record.header().kind == Kind::BIND_NAMESPACE {
            self.known.insert(record.header().keyspace, name.clone());
        }
    }

    #[cold]
    fn search(
        &mut self,
        engine: &Engine,
        keyspace: u64,
        (files, segment, record): (&SegmentFiles, &Arc<Segment>, &Record<'_>),
    ) -> Result<()> {
        let guard = engine.pin();
        // A keyspace never changes its name, so an old catalog will do.
        if let Some(found) = engine.view(&guard).ok().and_then(|view| view.catalog.by_id(keyspace)) {
            self.known.insert(keyspace, found.name.clone());
            return Ok(());
        }
        let state = engine.state_for_reading(&guard)?;
        let end = state.position;
        let current_name = state.view.catalog.by_id(keyspace).map(|keyspace| keyspace.name.clone());
        drop(state);
        drop(guard);
        if let Some(name) = current_name.or_else(|| (keyspace == 0).then(Arc::default)) {
            self.known.insert(keyspace, name);
            return Ok(());
        }
        self.lookahead.take_if(|lookahead| lookahead.position() < record.end());
        let start = || LogReader::new(files.clone(), segment.clone(), Bookmark::after(files.store_id, record));
        let flow = self.lookahead.get_or_insert_with(start).read(engine, end, |_, segment, later| {
            if matches!(later.header().kind, Kind::BIND_NAMESPACE | Kind::DROP_NAMESPACE)
                && let Replaced::Keyspace(ended) = Replaced::decode(later.value())
            {
                self.known.insert(ended, NamespaceName::of_whole_record(segment, later)?.text);
                if ended == keyspace {
                    return Ok(ControlFlow::Break(()));
                }
            }
            Ok(ControlFlow::Continue(()))
        });
        flow.map(drop)
    }

    /// Closes the file of the search once the feed has passed it, so that its disk space can be freed.
    pub fn release_before(&mut self, position: u64) {
        self.lookahead.take_if(|lookahead| lookahead.position() <= position);
    }
}
