//! Turning the records of the log into changes.

use std::sync::Arc;

use super::commit::{ChangeKind, CommitBuffer, MAX_CHANGE_VALUE_LEN};
use super::filter::ChangeFilter;
use crate::base::Result;
use crate::engine::Engine;
use crate::engine::feed::{self, KeyspaceNames};
use crate::log::compression::DictionaryChange;
use crate::log::{Eviction, Kind, LargeValue, NamespaceName, Record, Replaced, Scanner, Segment, SegmentFiles};

/// A record, with the segment that it is in and the files of its reader.
type Place<'a, 'r> = (&'a SegmentFiles, &'a Arc<Segment>, &'a Record<'r>);

pub struct Decoder {
    pub filter: ChangeFilter,
    pub names: KeyspaceNames,
    pub commit: CommitBuffer,
    /// Whether the dictionaries that were added before the feed's start have been looked up in the folder.
    has_dictionaries: bool,
}

impl Decoder {
    pub fn new(filter: ChangeFilter) -> Self {
        Self { filter, names: KeyspaceNames::default(), commit: CommitBuffer::default(), has_dictionaries: false }
    }

    /// Adds the changes that a record made to the commit, if they pass the filter.
    #[inline]
    pub fn add(&mut self, engine: &Engine, place @ (files, segment, record): Place<'_, '_>) -> Result<()> {
        let header = record.header();
        match header.kind {
            _ if header.moved => Ok(()),
            Kind::PUT | Kind::PUT_BLOB | Kind::DELETE => {
                if !self.select_namespace_if_wanted(engine, record, place)? {
                    return Ok(());
                }
                match header.kind {
                    Kind::DELETE => self.commit.push(ChangeKind::Delete, record.key(), &[], 0),
                    Kind::PUT if !header.compressed => {
                        self.commit.push(ChangeKind::Put, record.key(), record.value(), header.expires_at)
                    }
                    _ => self.add_encoded_put(engine, place),
                }
            }
            Kind::BIND_NAMESPACE | Kind::DROP_NAMESPACE => self.add_namespace_change(segment, record),
            Kind::EVICT => self.add_eviction(engine, place),
            Kind::DICTIONARY => {
                let change = DictionaryChange::decode(record.value());
                let change =
                    change.ok_or_else(|| segment.damaged(record.position, "the record names no dictionary"))?;
                files.dictionaries.apply(change, header.keyspace, record.position, &engine.pin());
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Selects the namespace of `record` for the next change, unless the filter excludes its key. `place` is where the
    /// feed is.
    #[inline]
    fn select_namespace_if_wanted(
        &mut self,
        engine: &Engine,
        record: &Record<'_>,
        place: Place<'_, '_>,
    ) -> Result<bool> {
        if !self.filter.has_key(record.key()) {
            return Ok(false);
        }
        let name = self.names.get(engine, record.header().keyspace, place)?;
        let is_wanted = self.filter.has_namespace(name);
        if is_wanted {
            self.commit.select_namespace(name);
        }
        Ok(is_wanted)
    }

    /// Adds a put whose value is compressed or in a blob.
    fn add_encoded_put(&mut self, engine: &Engine, (files, segment, record): Place<'_, '_>) -> Result<()> {
        let expires_at = record.header().expires_at;
        let value = if record.header().kind == Kind::PUT_BLOB {
            let blob = LargeValue::of_record(segment, record.position, record.value())?;
            let reader = engine.open_blob(blob)?;
            if blob.len > MAX_CHANGE_VALUE_LEN {
                return self.commit.push_blob(record.key(), blob, expires_at);
            }
            reader.read_all()?
        } else {
            let guard = engine.pin();
            if !std::mem::replace(&mut self.has_dictionaries, true) {
                files.dictionaries.add_files_in_folder(&guard)?;
            }
            Engine::decode(segment, record, &guard)?.unwrap_or_default()
        };
        self.commit.push(ChangeKind::Put, record.key(), &value, expires_at)
    }

    fn add_namespace_change(&mut self, segment: &Segment, record: &Record<'_>) -> Result<()> {
        let name = NamespaceName::of_whole_record(segment, record)?.text;
        self.names.note(record, &name);
        let kind = match (record.header().kind, Replaced::decode(record.value())) {
            (Kind::DROP_NAMESPACE, _) => ChangeKind::Drop,
            (_, Replaced::Nothing) => return Ok(()),
            // If an earlier release has created the namespace, this reports a clear, which does no harm.
            _ => ChangeKind::Clear,
        };
        if !self.filter.has_namespace(&name) {
            return Ok(());
        }
        self.commit.select_namespace(&name);
        self.commit.push(kind, &[], &[], 0)
    }

    /// Adds a delete for each evicted key. The record lists where the keys' last records are.
    fn add_eviction(&mut self, engine: &Engine, place @ (files, segment, record): Place<'_, '_>) -> Result<()> {
        let eviction = Eviction::decode(record.value());
        let eviction = eviction.ok_or_else(|| segment.damaged(record.position, "the record is malformed"))?;
        let Some(positions) = eviction.records else {
            return Err(feed::lost(engine, "keys were evicted, and only a writer with keep_changes records which"));
        };
        let Some(&first) = positions.first() else { return Ok(()) };
        engine.catch_up()?;
        let source = feed::open_segment(engine, files, first)?.ok_or_else(|| feed::too_old(engine))?;
        let mut scanner = Scanner::new(first..source.readable_end(eviction.before)?);
        for position in positions {
            scanner.position = position;
            let evicted = scanner.next(&source)?.ok_or_else(|| source.no_record_at(position))?;
            if self.select_namespace_if_wanted(engine, &evicted, place)? {
                self.commit.push(ChangeKind::Delete, evicted.key(), &[], 0)?;
            }
        }
        Ok(())
    }
}
