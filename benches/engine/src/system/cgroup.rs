//! A memory limit that includes the page cache. It is a child of this process's control group (cgroup).

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

/// A cgroup that is removed when dropped. The settings of other cgroups are not changed.
pub struct MemoryGroup(PathBuf);

impl MemoryGroup {
    pub fn create(limit_bytes: u64) -> Result<Self> {
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let own = |marker| groups.lines().find_map(|line| Some(line.split_once(marker)?.1));
        let (parent, limit_file) = match own(":memory:") {
            Some(version_1) => (format!("/sys/fs/cgroup/memory{version_1}"), "memory.limit_in_bytes"),
            None => (format!("/sys/fs/cgroup{}", own("0::").context("no cgroups")?), "memory.max"),
        };
        let dir = Path::new(&parent).join(format!("hashkv-bench-{}", std::process::id()));
        fs::create_dir(&dir).context("cannot create a cgroup")?;
        let group = Self(dir);
        let limit_file = group.0.join(limit_file);
        ensure!(limit_file.exists(), "the memory controller is not enabled for child cgroups");
        fs::write(limit_file, limit_bytes.to_string()).context("cannot limit the cgroup")?;
        Ok(group)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for MemoryGroup {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.0) {
            eprintln!("cannot remove {}: {error}", self.0.display());
        }
    }
}

/// Moves this process into the group.
pub fn join(group: &Path) -> Result<()> {
    fs::write(group.join("cgroup.procs"), std::process::id().to_string()).context("cannot join the cgroup")
}
