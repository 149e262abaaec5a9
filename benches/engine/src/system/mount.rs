//! A file system on a loop device. It is mounted in a private namespace, so it goes when this process ends.

use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{io, ptr};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum FileSystem {
    Xfs,
    Btrfs,
}

impl FileSystem {
    pub fn name(self) -> &'static str {
        match self {
            Self::Xfs => "XFS",
            Self::Btrfs => "Btrfs",
        }
    }

    /// Makes a sparse image with the defaults of `mkfs`, and mounts it. The process must still have only one thread.
    pub fn mount(self, image: &Path, bytes: u64, point: &Path) -> Result<()> {
        enter_private_namespace().context("cannot make a mount namespace; this scenario needs root")?;
        File::create_new(image)?.set_len(bytes)?;
        run(Command::new(format!("mkfs.{}", self.name().to_lowercase())).arg("-q").arg(image))?;
        run(Command::new("mount").args(["-o", "loop"]).args([image, point]))
    }
}

fn enter_private_namespace() -> io::Result<()> {
    // SAFETY: the path is a C string, and a change of propagation takes no other argument.
    let is_private = unsafe {
        libc::unshare(libc::CLONE_NEWNS) == 0
            && libc::mount(ptr::null(), c"/".as_ptr(), ptr::null(), libc::MS_REC | libc::MS_PRIVATE, ptr::null()) == 0
    };
    if is_private { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn run(command: &mut Command) -> Result<()> {
    let status = command.stdout(Stdio::null()).status().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(status.success(), "{command:?} ended with {status}");
    Ok(())
}
