//! Whether a handle reads, writes alone, or writes beside other processes. That is decided once, when it opens.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::Engine;
use super::commit::AppendState;
use super::counters::WriteCounters;
use super::follow::Follower;
use super::namespaces::IdBlock;
use super::sync::Syncer;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Lock;
use crate::log::{Control, FileId, Preparer};

pub(super) enum Role {
    Reader {
        follower: Follower,
        /// Whether this handle replaces, in a forked child, the parent's exclusive writing handle.
        is_inherited: bool,
    },
    /// No other process writes, so there is nothing to follow and no lock between processes to take.
    SoleWriter(Writing),
    SharedWriter(Writing, Follower),
}

/// The fields that only a writer needs. Every put changes the counters and the lock, so they share a cache line.
#[repr(C, align(128))]
pub(super) struct Writing {
    pub counters: WriteCounters,
    pub write_lock: Lock<AppendState>,
    /// Shared with other processes, and touched only atomically.
    pub control: Arc<Control>,
    /// Has its own locks.
    pub preparer: Arc<Preparer>,
    pub member: u32,
    /// Has its own lock.
    pub syncer: Syncer,
    /// Blobs being written, which no record refers to yet.
    pub pending_blobs: Lock<HashSet<FileId>>,
    /// Whether writers have recently waited for the disk to read the records that they replace. Any writer may set it.
    pub is_cold: AtomicBool,
    pub ids: Lock<IdBlock>,
    pub directory_lock: Lock<Option<Box<dyn Send + Sync>>>,
}

impl Role {
    /// Returns the follower, which exists if other processes may write.
    #[inline]
    pub fn follower(&self) -> Option<&Follower> {
        match self {
            Self::Reader { follower, .. } | Self::SharedWriter(_, follower) => Some(follower),
            Self::SoleWriter(_) => None,
        }
    }

    /// Returns the writer's fields, or `None` if the handle is read-only.
    #[inline]
    pub fn writing(&self) -> Option<&Writing> {
        match self {
            Self::SoleWriter(writing) | Self::SharedWriter(writing, _) => Some(writing),
            Self::Reader { .. } => None,
        }
    }
}

impl Engine {
    /// Fails if the store was opened for reading.
    #[inline]
    pub fn check_writer(&self) -> Result<()> {
        self.writing().map(drop)
    }

    #[inline]
    pub(super) fn writing(&self) -> Result<&Writing> {
        self.role.writing().ok_or_else(|| self.read_only())
    }

    #[cold]
    pub(super) fn read_only(&self) -> Error {
        let remedy = match self.role {
            Role::Reader { is_inherited: true, .. } => {
                "this handle came through a fork; open it with shared=true to write from both processes"
            }
            _ => "it was opened with read_only=true",
        };
        Error::new(ErrorKind::ReadOnly, format!("cannot write to store {:?}: {remedy}", self.context.folder.path()))
    }
}
