//! Changing how a value is stored while its record is copied.

use super::conversion::Class;
use crate::base::Result;
use crate::concurrency::Guard;
use crate::engine::Engine;
use crate::log::compression::Compressed;
use crate::log::{Kind, Record, Segment, Summary};
use crate::maintenance::Job;
use crate::maintenance::rewrite::Verdict;
use crate::state::View;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// Compresses a value that was written without a dictionary. A value that uses an older dictionary is copied
    /// unchanged, because that is fast and the older dictionary may suit it better.
    CompressIfNoDictionary,
    /// Compresses the value with the newest dictionary, if that makes it shorter.
    Compress,
    Expand,
    /// Changes only a value whose dictionary has been withdrawn. `Compress` and `CompressIfNoDictionary` also change
    /// such a value.
    ReplaceWithdrawnDictionary,
}

/// A value as it is to be stored from now on.
pub struct NewValue {
    pub bytes: Vec<u8>,
    pub is_compressed: bool,
}

impl Encoding {
    /// The verdict for a record that is copied only so that its segment can be removed.
    pub fn verdict_for_copies(job: &Job<'_>) -> Verdict {
        if job.engine.compresses() {
            Verdict::Reencode(Self::CompressIfNoDictionary)
        } else if job.files.dictionaries.is_compression_enabled(&job.engine.pin()) {
            Verdict::Reencode(Self::ReplaceWithdrawnDictionary)
        } else {
            Verdict::Keep
        }
    }

    /// Returns `None` if the value stays as it is.
    pub fn apply(
        self,
        engine: &Engine,
        view: &View,
        segment: &Segment,
        record: &Record<'_>,
        guard: &Guard<'_>,
    ) -> Result<Option<NewValue>> {
        if record.header().kind != Kind::PUT {
            return Ok(None);
        }
        if self != Self::Expand && uses_withdrawn_dictionary(view, record, guard) {
            return reencode(view, segment, record, guard);
        }
        let bytes = match self {
            Self::Expand => Engine::decode(segment, record, guard)?,
            Self::ReplaceWithdrawnDictionary => None,
            Self::Compress => shrink(view, segment, record, guard),
            Self::CompressIfNoDictionary => compress_if_no_dictionary(engine, view, segment, record, guard),
        };
        Ok(bytes.map(|bytes| NewValue { bytes, is_compressed: self != Self::Expand }))
    }

    /// About how long the copy of a record will be.
    pub fn len_of_copy(self, segment: &Segment, summary: &Summary) -> u64 {
        if self == Self::Expand
            && summary.kind == Kind::PUT
            && let Ok(record) = segment.peek_record(summary.position)
            && record.header().compressed
            && let Some(value) = Compressed::parse(record.value())
        {
            return value.len.into();
        }
        summary.len.into()
    }
}

pub fn uses_withdrawn_dictionary(view: &View, record: &Record<'_>, guard: &Guard<'_>) -> bool {
    record.header().compressed
        && Compressed::parse(record.value())
            .is_some_and(|it| view.files.dictionaries.is_withdrawn(it.dictionary, guard))
}

/// Decodes a compressed value and encodes it with the current dictionary, even if the result is longer.
fn reencode(view: &View, segment: &Segment, record: &Record<'_>, guard: &Guard<'_>) -> Result<Option<NewValue>> {
    let value = match Engine::decode(segment, record, guard) {
        Ok(Some(value)) => value,
        Err(error) if error.damage().is_none() => return Err(error),
        // A value that cannot be decoded is copied unchanged.
        _ => return Ok(None),
    };
    Ok(Some(match Engine::encode(view, record.header().keyspace, &value, guard) {
        Some(encoded) => NewValue { bytes: encoded.bytes, is_compressed: true },
        None => NewValue { bytes: value, is_compressed: false },
    }))
}

fn compress_if_no_dictionary(
    engine: &Engine,
    view: &View,
    segment: &Segment,
    record: &Record<'_>,
    guard: &Guard<'_>,
) -> Option<Vec<u8>> {
    let class = Class::of(view, record, guard)?;
    let keyspace = view.catalog.by_id(class.keyspace)?;
    match class.dictionary {
        Some(0) => shrink(view, segment, record, guard),
        None if !engine.stores_as_is(keyspace, record.value().len()) => {
            Some(engine.compress(view, keyspace, record.value(), guard)?.bytes)
        }
        _ => None,
    }
}

/// Encodes a record's value with the current dictionary. Returns `None` if the result is not shorter, or if the value
/// cannot be decoded.
pub fn shrink(view: &View, segment: &Segment, record: &Record<'_>, guard: &Guard<'_>) -> Option<Vec<u8>> {
    let decoded = Engine::decode(segment, record, guard).ok()?;
    let encoded = Engine::encode(view, record.header().keyspace, decoded.as_deref().unwrap_or(record.value()), guard)?;
    Some(encoded.bytes).filter(|stored| stored.len() < record.value().len())
}
