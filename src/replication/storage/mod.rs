//! Where a replica is stored: a set of named, immutable objects in a folder or a bucket.

#[cfg(feature = "s3")]
mod bucket;
#[cfg(feature = "s3")]
mod credentials;
mod folder;
#[cfg(feature = "s3")]
mod http;

use std::fmt;
use std::ops::{ControlFlow, Range};
use std::path::PathBuf;
use std::time::Duration;

use self::folder::FolderTarget;
use crate::base::{Error, ErrorKind, Result};
use crate::fs::File;

/// Names are relative paths. An object appears whole or not at all, and is durable once it has been created.
pub trait Target: Send + Sync {
    /// Prepares the target for a replicator, whose files get this mode. Returns whether no other replicator can write to
    /// the target from now on.
    fn claim(&mut self, file_mode: u32) -> Result<bool>;
    /// Creates an object unless one has that name. Returns whether it did.
    fn create(&self, name: &str, bytes: &[u8]) -> Result<bool>;
    /// Creates an object from a part of a file. The name must be one that nobody else uses.
    fn upload(&self, name: &str, file: &File, range: Range<u64>) -> Result<()>;
    /// Reads until the buffer is full or the object ends, and returns the length read. Returns `None` if it is missing.
    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<Option<usize>>;
    /// Visits, in order, the names that start with `prefix` and sort after `after`. A prefix is empty or ends in a slash.
    fn list(&self, prefix: &str, after: &str, visit: Visit<'_>) -> Result<()>;
    fn remove(&self, name: &str) -> Result<()>;
}

pub type Visit<'a> = &'a mut dyn FnMut(&str) -> Result<ControlFlow<()>>;

/// A target, as a user names it.
#[derive(Clone)]
pub enum Address {
    Folder(PathBuf),
    Bucket {
        name: String,
        /// Empty, or ends in a slash.
        prefix: String,
    },
}

#[cfg_attr(not(feature = "s3"), allow(dead_code, reason = "the flags exist in every build"))]
pub struct BucketSettings {
    /// Whether to ask the cloud's metadata service for credentials.
    pub uses_instance_credentials: bool,
    /// How long a request may make no progress.
    pub timeout: Duration,
}

impl Address {
    pub fn parse(path: PathBuf) -> Result<Self> {
        let Some((scheme, rest)) = path.to_str().and_then(|text| text.split_once("://")) else {
            return Ok(Self::Folder(path));
        };
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let parts: Vec<&str> = prefix.split('/').filter(|part| !part.is_empty()).collect();
        if !scheme.eq_ignore_ascii_case("s3") || name.is_empty() || parts.iter().any(|part| matches!(*part, "." | ".."))
        {
            return Err(Error::new(ErrorKind::InvalidArgument, "name a folder, or a bucket as s3://bucket/prefix"));
        }
        Ok(Self::Bucket { name: name.to_owned(), prefix: parts.iter().map(|part| format!("{part}/")).collect() })
    }

    pub fn is_bucket(&self) -> bool {
        matches!(self, Self::Bucket { .. })
    }

    /// The full path or URL of an object.
    pub fn join(&self, name: &str) -> PathBuf {
        match self {
            Self::Folder(path) => path.join(name),
            Self::Bucket { name: bucket, prefix } => format!("s3://{bucket}/{prefix}{name}").into(),
        }
    }

    /// This reads and changes nothing yet.
    #[cfg_attr(not(feature = "s3"), allow(unused_variables))]
    pub fn open(&self, settings: &BucketSettings) -> Result<Box<dyn Target>> {
        match self {
            Self::Folder(path) => Ok(Box::new(FolderTarget::new(path.clone()))),
            #[cfg(feature = "s3")]
            Self::Bucket { name, prefix } => Ok(Box::new(bucket::BucketTarget::new(name, prefix, settings)?)),
            #[cfg(not(feature = "s3"))]
            Self::Bucket { .. } => Err(Error::new(
                ErrorKind::InvalidArgument,
                "this hashkv was built without the feature s3; use one from `make install` or `pip install`",
            )),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => write!(out, "{}", path.display()),
            Self::Bucket { name, prefix } => out.write_str(format!("s3://{name}/{prefix}").trim_end_matches('/')),
        }
    }
}
