//! Small file systems for one test. They are mounted in a private namespace, so they disappear when its process exits.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{io, ptr};

use crate::fixture::{Fixture, run, skip};

/// A disk size that is large enough for the log to be mapped, and prepared ahead of the writers.
pub const LARGE_DISK_MEBIBYTES: u64 = 2_048;

/// Mounted on the fixture's `disk` folder.
pub struct Mount {
    point: PathBuf,
    image: PathBuf,
}

impl Mount {
    /// Prints a message and returns `None` if mounting is not possible.
    pub fn tmpfs(fixture: &Fixture, mebibytes: u64) -> Option<Self> {
        let size = format!("size={mebibytes}m");
        Self::new(fixture, |mount| {
            run(Command::new("mount").args(["-t", "tmpfs", "-o", &size, "tmpfs"]).arg(&mount.point))
        })
    }

    /// As [`Mount::tmpfs`].
    pub fn ext4(fixture: &Fixture, mebibytes: u64) -> Option<Self> {
        Self::image(fixture, mebibytes, Command::new("mkfs.ext4").args(["-b", "4096", "-m", "0", "-O", "extent"]))
    }

    /// As [`Mount::tmpfs`]. Without extents, ext4 has no `fallocate`.
    ///
    /// Delayed allocation is off, as in ext3. With it, a sync could fail by running out of indirect blocks.
    pub fn ext4_without_fallocate(fixture: &Fixture, mebibytes: u64) -> Option<Self> {
        let script = r#"mkfs.ext4 -b 4096 -m 0 -O ^extent,^64bit "$1" "$2" && tune2fs -o nodelalloc "$2""#;
        Self::image(fixture, mebibytes, Command::new("sh").args(["-c", script, "sh"]))
    }

    /// As [`Mount::tmpfs`]. XFS needs 300 MiB at least.
    pub fn xfs(fixture: &Fixture, mebibytes: u64) -> Option<Self> {
        Self::image(fixture, mebibytes, &mut Command::new("mkfs.xfs"))
    }

    /// As [`Mount::tmpfs`]. Btrfs needs 128 MiB at least.
    pub fn btrfs(fixture: &Fixture, mebibytes: u64) -> Option<Self> {
        // The sector size defaults to the page size, and the kernel refuses the larger one of a simulated page.
        Self::image(fixture, mebibytes, Command::new("mkfs.btrfs").args(["--sectorsize", "4096"]))
    }

    fn image(fixture: &Fixture, mebibytes: u64, format: &mut Command) -> Option<Self> {
        Self::new(fixture, |mount| {
            File::create_new(&mount.image).unwrap().set_len(mebibytes << 20).unwrap();
            run(format.arg("-q").arg(&mount.image))?;
            mount.attach()
        })
    }

    /// Mounts an overlay on the same path, with the disk's current contents as its lower layer, like a container image.
    #[cfg(not(hashkv_posix))]
    pub fn into_overlay(self, options: &str) -> Option<Self> {
        let names: Vec<_> = fs::read_dir(&self.point).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        let [lower, upper, work] = ["lower", "upper", "work"].map(|layer| self.point.join(layer));
        for layer in [&lower, &upper, &work] {
            fs::create_dir(layer).unwrap();
        }
        for name in &names {
            fs::rename(self.point.join(name), lower.join(name)).unwrap();
        }
        let [lower, upper, work] = [lower, upper, work].map(|layer| layer.display().to_string());
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work},{options}");
        let mounted = run(Command::new("mount").args(["-t", "overlay", "-o", &options, "overlay"]).arg(&self.point));
        if let Err(reason) = mounted {
            skip(&reason);
            return None;
        }
        Some(self)
    }

    fn new(fixture: &Fixture, mount: impl FnOnce(&Self) -> Result<(), String>) -> Option<Self> {
        let disk = Self { point: fixture.disk(), image: fixture.folder.join("image") };
        fs::create_dir(&disk.point).unwrap();
        let mounted = enter_private_namespace().and_then(|()| mount(&disk));
        if let Err(reason) = mounted {
            skip(&reason);
            return None;
        }
        Some(disk)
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
            make_writes_fail(&device);
        }
    }

    /// The device that is mounted on the mount point.
    fn loop_device(&self) -> PathBuf {
        let mounts = fs::read_to_string("/proc/thread-self/mounts").unwrap();
        let point = self.point.canonicalize().unwrap();
        let mut sources = mounts.lines().filter_map(|line| {
            let (source, rest) = line.split_once(' ')?;
            (Path::new(rest.split_once(' ')?.0) == point).then_some(source)
        });
        sources.next_back().unwrap().into()
    }

    pub fn restore_power(&self) {
        run(Command::new("umount").arg(&self.point)).unwrap();
        self.attach().unwrap();
    }
}

/// Shrinks a loop device to one block, so that every later write to it fails. Btrfs has no request for a shutdown.
fn make_writes_fail(device: &Path) {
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
