//! Fencing of writers that reach the folder through another mount, where file locks cannot exclude them.
//!
//! There is no way to tell whether such a writer is busy, idle, stopped or dead. So the last process to open the store
//! always takes it over. It first revokes the earlier writer's right to commit, then replaces the files that the
//! earlier writer has open, and only then reads the log. A writer checks its right to commit after it writes a commit
//! and before it publishes it. So either the new writer finds the commit, or the commit is never acknowledged.
//!
//! On a file system that is not local, the right to commit is a random fencing token in `hashkv.owner`, which is read
//! without the cache. A writer on a local file system has no token. To revoke its right, the new writer sets
//! `Word::Revoked` in its control page.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::{Control, FENCED_BYTE, Word};
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::fs::{Access, Fence, Folder, LockMode, SyncPoint};
use crate::log::codec::Decoder;
use crate::log::names;

/// The token value of a writer on a local file system, which needs no token.
pub(super) const NO_TOKEN: u64 = 0;

/// The contents of `hashkv.owner`. A file that is too short reads as zeros.
struct Owner {
    token: u64,
    /// The token XOR the number of the owner's mount. It is written once no earlier writer can reach the log.
    proof_of_mount: u64,
}

impl Owner {
    fn read(folder: &Folder) -> Result<Option<Self>> {
        let Some(bytes) = folder.read_uncached(names::OWNER)? else { return Ok(None) };
        let mut decoder = Decoder(&bytes);
        Ok(Some(Self { token: decoder.u64().unwrap_or(NO_TOKEN), proof_of_mount: decoder.u64().unwrap_or(0) }))
    }

    /// Whether the owner uses the same mount as this process, and so shares its locks and its control page.
    fn is_on_mount_of(&self, folder: &Folder) -> bool {
        self.token != NO_TOKEN && folder.mount_number().is_some_and(|mount| self.proof_of_mount == self.token ^ mount)
    }

    /// Writes a new token. Also returns whether the file was there already.
    fn write_token(folder: &Folder) -> Result<(u64, bool)> {
        let token = folder.random()? | 1;
        // If a copy of the store is hard-linked to this file, break the link so that the copy keeps its token.
        folder.unshare(names::OWNER)?;
        let (file, was_there) = match folder.file(names::OWNER, Access::CreateNew) {
            Err(error) if error.already_exists() => (folder.file(names::OWNER, Access::Create)?, true),
            created => (created?, false),
        };
        // The file gets its whole length at once, so that no mount caches a shorter one.
        file.write(&[token.to_le_bytes(), [0; 8]].concat(), 0)?;
        Ok((token, was_there))
    }
}

/// Keeps writers on other mounts out of a folder that a backup or a restore is writing to.
pub struct FolderFence(Option<Arc<Control>>);

impl FolderFence {
    /// Fences off writers on other mounts. The caller must hold the folder's exclusive lock. Does nothing if the folder
    /// is already fenced, or if it is local and has no `hashkv.owner`.
    pub fn raise(folder: &Arc<Folder>) -> Result<Self> {
        if folder.has_fence() || folder.is_local() && folder.status(names::OWNER)?.is_none() {
            return Ok(Self(None));
        }
        let control = match Control::claim_for_writing(folder, false, &mut Meter::default()) {
            // If the file system does not support the control page or its locks, it cannot have any writers.
            Err(error) if error.kind() == ErrorKind::UnsupportedFileSystem => return Ok(Self(None)),
            claimed => claimed?,
        };
        control.unlock_opening();
        Ok(Self(Some(control)))
    }
}

impl Drop for FolderFence {
    fn drop(&mut self) {
        // After a takeover, leave the token file in place. The next writer then also does a takeover, and replaces the
        // segments that the fenced writer had open.
        if let Some(control) = &self.0
            && !control.is_taking_over()
        {
            let _ = control.folder.remove(names::OWNER);
        }
    }
}

impl Control {
    /// Like [`Control::claim`], but also revokes the right of any writer on another mount to change the store.
    ///
    /// From now on, every change to the folder first checks that this writer's own right has not been revoked.
    pub fn claim_for_writing(folder: &Arc<Folder>, is_shared: bool, meter: &mut Meter<'_>) -> Result<Arc<Self>> {
        let mut takeover_token = None;
        let control = Arc::new(Self::claim_with(folder, is_shared, meter, |control, is_own| {
            control.become_owner(is_own, is_shared, &mut takeover_token)
        })?);
        if !folder.is_local() {
            control.try_lock(FENCED_BYTE, LockMode::Shared)?;
        }
        folder.set_fence(Arc::downgrade(&control) as Weak<dyn Fence>);
        if control.is_taking_over() {
            // The previous writer may be about to rename this file over the manifest, which would undo our changes.
            folder.remove(&format!("{}.tmp", names::MANIFEST))?;
        }
        Ok(control)
    }

    /// Returns false if the page belongs to a writer that has been fenced off, and so must be replaced.
    fn become_owner(&mut self, is_own: bool, is_shared: bool, takeover_token: &mut Option<u64>) -> Result<bool> {
        let folder = &self.folder;
        // A local writer sets `Claimed` and then looks for a token. Other writers write a token and then read
        // `Claimed`. So of two that open at the same time, at least one sees the other.
        if folder.is_local() && is_own {
            self.writable()?.set(Word::Claimed, 1);
        }
        if folder.is_local() && folder.status(names::OWNER)?.is_none() {
            return Ok(true);
        }
        if let Some(owner) = Owner::read(folder)? {
            self.is_taking_over = *takeover_token == Some(owner.token);
            if self.is_taking_over || owner.is_on_mount_of(folder) {
                self.token.store(owner.token, Relaxed);
                return Ok(true);
            }
        }
        let (token, had_owner) = Owner::write_token(folder)?;
        if had_owner || self.may_have_unseen_writers(is_shared)? {
            *takeover_token = Some(token);
            return Ok(false);
        }
        self.token.store(token, Relaxed);
        self.write_proof_of_mount()?;
        Ok(true)
    }

    /// Whether a writer that has no valid token may be using the store.
    fn may_have_unseen_writers(&self, is_shared: bool) -> Result<bool> {
        if self.read_word_from_file(Word::Claimed)? != 0 || self.held_by_others(FENCED_BYTE..FENCED_BYTE + 1)? {
            return Ok(true);
        }
        // Live writers that have no token and have not set `Claimed` run an older release. A shared writer can join
        // them.
        let can_join = is_shared && self.has_other_writers()?;
        Ok(!can_join && self.read_word_from_file(Word::InUse)? != 0)
    }

    /// Stops the writers that have mapped this page directly on the file system that our mount exports.
    pub(super) fn revoke_page(&self) -> Result<()> {
        // Write to the file, because a write to our mapping would stay in this mount's cache. Set `SyncFailed` too,
        // because older releases do not check `Revoked`.
        let file = self.folder.file(names::CONTROL, Access::Write)?;
        for word in [Word::Revoked, Word::SyncFailed] {
            file.write(&1_u64.to_le_bytes(), word as u64 * 8)?;
        }
        file.sync(SyncPoint::BackupFile)
    }

    /// Whether an earlier writer may still have the log's last segments open. If so, they must be replaced by copies.
    pub fn is_taking_over(&self) -> bool {
        self.is_taking_over
    }

    /// Completes a takeover. Call this after recovery, and before other writers are allowed to open the store.
    pub(super) fn finish_takeover(&self) -> Result<()> {
        if self.token.load(Relaxed) == NO_TOKEN {
            return Ok(());
        }
        if self.folder.is_local() {
            self.folder.remove(names::OWNER)?;
            self.token.store(NO_TOKEN, Relaxed);
        } else if self.is_taking_over {
            self.write_proof_of_mount()?;
        }
        self.check_owner()
    }

    /// Writes only `proof_of_mount`. The token is not written again, because a later writer may have replaced it by
    /// now.
    fn write_proof_of_mount(&self) -> Result<()> {
        let Some(mount) = self.folder.mount_number() else { return Ok(()) };
        let proof = self.token.load(Relaxed) ^ mount;
        self.folder.file(names::OWNER, Access::Create)?.write(&proof.to_le_bytes(), 8)
    }

    /// Removes the token if this is the last writer to close, so that the next writer on any mount needs no takeover.
    pub(super) fn release_token(&self) -> Result<()> {
        // Take the opening lock, so that a writer that is opening cannot adopt the token just before it is removed.
        if self.token.load(Relaxed) != NO_TOKEN && self.try_lock_opening()? && !self.has_other_writers()? {
            self.folder.remove(names::OWNER)?;
        }
        Ok(())
    }

    /// Fails permanently once a writer on another mount has taken the store over. On a local disk it costs two memory
    /// loads.
    #[inline]
    pub fn check_owner(&self) -> Result<()> {
        if self.get(Word::Revoked) | self.token.load(Relaxed) == 0 { Ok(()) } else { self.check_token() }
    }

    #[cold]
    fn check_token(&self) -> Result<()> {
        if self.get(Word::Revoked) == 0 {
            let found = Owner::read(&self.folder)?;
            if found.is_some_and(|owner| owner.token == self.token.load(Relaxed)) {
                return Ok(());
            }
        }
        let message = format!(
            "store {:?} was opened for writing through another mount, which does not share locks with this one; use one mount for all writers, and reopen the store",
            self.folder.path()
        );
        Err(self.folder.refuse_writes(Error::new(ErrorKind::NeedsReopen, message)))
    }
}

impl Fence for Control {
    fn check(&self) -> Result<()> {
        self.check_owner()
    }
}
