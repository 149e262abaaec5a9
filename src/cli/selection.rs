//! Which keys `keys` and `dump` visit.

use std::ffi::OsString;
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;

use super::failure::Result;
use super::notation::Notation;
use crate::api::Scan;

#[derive(clap::Args)]
pub struct Selection {
    /// Only the keys that start with this
    #[arg(short, long, allow_negative_numbers = true)]
    prefix: Option<OsString>,
    /// Only the keys from this one on, in the order of their bytes
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    start: Option<OsString>,
    /// Only the keys before this one
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    end: Option<OsString>,
    /// No more than this many keys
    #[arg(long, value_name = "NUMBER")]
    pub limit: Option<u64>,
}

#[derive(Clone)]
pub struct KeyRange {
    prefix: Vec<u8>,
    start: Vec<u8>,
    /// The first key that is left out.
    end: Option<Vec<u8>>,
}

impl Selection {
    pub fn is_everything(&self) -> bool {
        self.prefix.is_none() && self.start.is_none() && self.end.is_none() && self.limit.is_none()
    }

    pub fn range(&self, notation: Notation) -> Result<KeyRange> {
        let decode = |text: &Option<OsString>, what| {
            text.as_ref().map(|text| notation.decoded(text.as_bytes(), what)).transpose()
        };
        Ok(KeyRange {
            prefix: decode(&self.prefix, "the prefix")?.unwrap_or_default(),
            start: decode(&self.start, "the start")?.unwrap_or_default(),
            end: decode(&self.end, "the end")?,
        })
    }
}

impl KeyRange {
    pub fn before(&self, key: &[u8]) -> Self {
        Self { end: Some(key.to_vec()), ..self.clone() }
    }

    pub fn sorted_scan(&self) -> Scan {
        let end = self.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        Scan::all().prefix(&self.prefix).range(Bound::Included(&self.start), end)
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        key.starts_with(&self.prefix) && *key >= *self.start && self.end.as_deref().is_none_or(|end| key < end)
    }
}
