//! Small file systems of a test's own. They are mounted in a private namespace, so they go with the test's process.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{io, ptr};

use crate::stage::{Stage, run, skip};

/// The size of a disk on which the log is mapped, and prepared ahead of the writers.
pub const ROOMY_MEBIBYTES: u64 = 2_048;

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

    /// As [`Mount::tmpfs`]. XFS needs 300 MiB at least.
    pub fn xfs(stage: &Stage, mebibytes: u64) -> Option<Self> {
        Self::image(stage, mebibytes, &mut Command::new("mkfs.xfs"))
    }

    /// As [`Mount::tmpfs`]. Btrfs needs 128 MiB at least.
    pub fn btrfs(stage: &Stage, mebibytes: u64) -> Option<Self> {
        Self::image(stage, mebibytes, &mut Command::new("mkfs.btrfs"))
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

    /// Stops the file system at once, without writing its data or its journal.
    pub fn cut_power(&self) {
        /// ext4 and XFS give this request the same number.
        const SHUTDOWN: u32 = 0x8004_587d;
        const NO_LOG_FLUSH: u32 = 2;
        let folder = File::open(&self.point).unwrap();

        // On any other file system, these calls would stop the machine's real disk.
        let device = self.loop_device();
        let backing = Path::new("/sys/block").join(device.file_name().unwrap()).join("loop/backing_file");
        assert_eq!(PathBuf::from(fs::read_to_string(backing).unwrap().trim_end()), self.image.canonicalize().unwrap());

        // SAFETY: the descriptor is open, and the request reads one `u32`.
        if unsafe { libc::ioctl(folder.as_raw_fd(), SHUTDOWN as _, &NO_LOG_FLUSH) } != 0 {
            let error = io::Error::last_os_error();
            assert_eq!(error.raw_os_error(), Some(libc::ENOTTY), "{error}");
            cut_off(&device);
        }
    }

    /// The device that is mounted on the mount point.
    fn loop_device(&self) -> PathBuf {
        let (mounts, point) =
            (fs::read_to_string("/proc/thread-self/mounts").unwrap(), self.point.canonicalize().unwrap());
        let mut sources = mounts.lines().filter_map(|line| {
            let (source, rest) = line.split_once(' ')?;
            (Path::new(rest.split_once(' ')?.0) == point).then_some(source)
        });
        sources.next_back().unwrap().into()
    }

    pub fn restore_power(&self) {
        run(Command::new("umount").arg(&self.point)).and_then(|()| self.attach()).unwrap();
    }
}

/// Shrinks a loop device to one block, so that every later write to it fails. Btrfs has no request for a shutdown.
fn cut_off(device: &Path) {
    const LOOP_SET_STATUS64: u32 = 0x4c04;
    const LOOP_GET_STATUS64: u32 = 0x4c05;
    const SIZE_LIMIT: usize = 4;
    let device = File::open(device).unwrap();
    let mut loop_info64 = [0_u64; 29];
    // SAFETY: the descriptor is open, and the array has the size of the structure that both requests take.
    unsafe {
        assert_eq!(libc::ioctl(device.as_raw_fd(), LOOP_GET_STATUS64 as _, loop_info64.as_mut_ptr()), 0);
        loop_info64[SIZE_LIMIT] = 4_096;
        assert_eq!(libc::ioctl(device.as_raw_fd(), LOOP_SET_STATUS64 as _, loop_info64.as_ptr()), 0);
    }
}

pub fn enter_private_namespace() -> Result<(), String> {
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
