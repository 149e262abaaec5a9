//! Every call that is specific to the operating system or the processor. A port needs to change only this module.

pub mod checksum;
pub mod cpu;
mod descriptors;
pub mod disk;
pub mod fork;
pub mod inheritance;
pub mod memory;
mod os;
#[cfg(feature = "cli")]
pub mod signals;
pub mod threads;

use rustix::process::{Resource, getrlimit};
use rustix::time::{ClockId, clock_gettime};

#[cfg(not(all(any(target_os = "linux", target_os = "macos"), target_pointer_width = "64", target_endian = "little")))]
compile_error!("hashkv runs on 64-bit little-endian Linux and macOS");

/// The size of the machine's memory, or zero if it is unknown.
pub fn physical_memory_bytes() -> u64 {
    // SAFETY: the call takes no pointer, and only reads a setting.
    let pages = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) };
    u64::try_from(pages).unwrap_or(0) * rustix::param::page_size() as u64
}

/// Milliseconds since 1970.
pub fn wall_clock_ms() -> u64 {
    clock_ms(ClockId::Realtime)
}

/// Like [`wall_clock_ms`], but on Linux it is several times faster and may be up to one timer tick behind.
#[inline]
pub fn coarse_wall_clock_ms() -> u64 {
    clock_ms(os::COARSE_CLOCK)
}

#[inline]
fn clock_ms(clock: ClockId) -> u64 {
    let now = clock_gettime(clock);
    now.tv_sec.max(0) as u64 * 1_000 + u64::from(now.tv_nsec as u32 / 1_000_000)
}

/// A number from the system's cryptographically secure generator.
pub fn random() -> std::io::Result<u64> {
    let mut bytes = [0; 8];
    os::fill_with_random(&mut bytes)?;
    Ok(u64::from_le_bytes(bytes))
}

/// Whether an error number says that the device could not read or write.
pub fn is_device_failure(errno: i32) -> bool {
    errno == libc::EIO
}

/// How many files this process may have open.
pub fn descriptor_limit() -> usize {
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// How many bytes of address space this process may use.
pub fn address_space_limit() -> u64 {
    getrlimit(Resource::As).current.unwrap_or(u64::MAX)
}
