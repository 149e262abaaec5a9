//! Small file systems of a test's own. They are mounted in a private namespace, so they go with the test's process.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::{io, ptr};

use rustix::fs::{major, minor};

use crate::stage::{Stage, run, skip};

/// Mounted on the stage's `disk` folder.
pub struct Mount {
    point: PathBuf,
    image: PathBuf,
}

impl Mount {
    /// `None`, with a message, where mounting is not possible.
    pub fn tmpfs(stage: &Stage, mebibytes: u64) -> Option<Self> {
        let size = format!("size={mebibytes}m");
        Self::new(stage, |mount| {
            run(Command::new("mount").args(["-t", "tmpfs", "-o", &size, "tmpfs"]).arg(&mount.point))
        })
    }

    /// As [`Mount::tmpfs`].
    pub fn ext4(stage: &Stage, mebibytes: u64) -> Option<Self> {
        Self::image(stage, mebibytes, Command::new("mkfs.ext4").args(["-b", "4096", "-m", "0", "-O", "extent"]))
    }

    /// As [`Mount::tmpfs`]. Without extents, ext4 has no `fallocate`.
    ///
    /// Like ext3, it allocates at once. Delayed, it can run out of indirect blocks in a sync, which is a failed sync.
    pub fn ext4_without_fallocate(stage: &Stage, mebibytes: u64) -> Option<Self> {
        let script = r#"mkfs.ext4 -b 4096 -m 0 -O ^extent,^64bit "$1" "$2" && tune2fs -o nodelalloc "$2""#;
        Self::image(stage, mebibytes, Command::new("sh").args(["-c", script, "sh"]))
    }

    /// As [`Mount::tmpfs`], in the smallest size that there is.
    pub fn xfs(stage: &Stage) -> Option<Self> {
        Self::image(stage, 300, &mut Command::new("mkfs.xfs"))
    }

    /// As [`Mount::xfs`].
    pub fn btrfs(stage: &Stage) -> Option<Self> {
        Self::image(stage, 128, &mut Command::new("mkfs.btrfs"))
    }

    fn image(stage: &Stage, mebibytes: u64, format: &mut Command) -> Option<Self> {
        Self::new(stage, |mount| {
            File::create_new(&mount.image).unwrap().set_len(mebibytes << 20).unwrap();
            run(format.arg("-q").arg(&mount.image))?;
            mount.attach()
        })
    }

    /// Makes what is on the disk the lower layer of an overlay in its place, as building a container image does.
    pub fn into_overlay(self, options: &str) -> Option<Self> {
        let names: Vec<_> = fs::read_dir(&self.point).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        let [lower, upper, work] = ["lower", "upper", "work"].map(|layer| self.point.join(layer));
        [&lower, &upper, &work].into_iter().for_each(|layer| fs::create_dir(layer).unwrap());
        names.iter().for_each(|name| fs::rename(self.point.join(name), lower.join(name)).unwrap());
        let [lower, upper, work] = [lower, upper, work].map(|layer| layer.display().to_string());
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work},{options}");
        let mounted = run(Command::new("mount").args(["-t", "overlay", "-o", &options, "overlay"]).arg(&self.point));
        mounted.map(|()| self).map_err(|reason| skip(&reason)).ok()
    }

    fn new(stage: &Stage, mount: impl FnOnce(&Self) -> Result<(), String>) -> Option<Self> {
        let disk = Self { point: stage.disk(), image: stage.folder.join("image") };
        fs::create_dir(&disk.point).unwrap();
        let mounted = enter_private_namespace().and_then(|()| mount(&disk));
        mounted.map(|()| disk).map_err(|reason| skip(&reason)).ok()
    }

    fn attach(&self) -> Result<(), String> {
        run(Command::new("mount").args(["-o", "loop"]).args([&self.image, &self.point]))
    }

    /// Stops the ext4 image at once, without writing its data or its journal.
    pub fn cut_power(&self) {
        const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587d;
        const NO_LOG_FLUSH: u32 = 2;
        let folder = File::open(&self.point).unwrap();

        // On any other file system, this call would stop the machine's real disk.
        let device = folder.metadata().unwrap().dev();
        assert_ne!(device, fs::metadata("/").unwrap().dev());
        assert_ne!(device, fs::metadata(&self.image).unwrap().dev());
        let backing =
            fs::read_to_string(format!("/sys/dev/block/{}:{}/loop/backing_file", major(device), minor(device)));
        assert_eq!(PathBuf::from(backing.unwrap().trim_end()), self.image.canonicalize().unwrap());

        // SAFETY: the descriptor is open, and the request reads one `u32`.
        let outcome = unsafe { libc::ioctl(folder.as_raw_fd(), EXT4_IOC_SHUTDOWN as _, &NO_LOG_FLUSH) };
        assert_eq!(outcome, 0, "{}", io::Error::last_os_error());
    }

    pub fn restore_power(&self) {
        run(Command::new("umount").arg(&self.point)).and_then(|()| self.attach()).unwrap();
    }
}

fn enter_private_namespace() -> Result<(), String> {
    if !rustix::process::geteuid().is_root() {
        return Err("mounting needs root".to_owned());
    }
    // SAFETY: the path is a C string, and a change of propagation takes no other argument.
    let is_private = unsafe {
        libc::unshare(libc::CLONE_NEWNS) == 0
            && libc::mount(ptr::null(), c"/".as_ptr(), ptr::null(), libc::MS_REC | libc::MS_PRIVATE, ptr::null()) == 0
    };
    if is_private { Ok(()) } else { Err(format!("a mount namespace was refused: {}", io::Error::last_os_error())) }
}
