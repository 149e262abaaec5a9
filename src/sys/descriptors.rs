//! Opening files without taking the numbers of the standard streams.
//!
//! A daemon may have closed descriptors 0 to 2. If a store's file got one, a stray print would overwrite it.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use rustix::fs::{Mode, OFlags, open};
use rustix::io::{fcntl_dupfd_cloexec, retry_on_intr};

use super::fork;
use super::os::is_stdio_open;

const FIRST_FREE: i32 = 3;

/// Set for good before the first stand-in is opened.
static WAS_CLOSED: AtomicBool = AtomicBool::new(false);

/// Runs a call that opens one descriptor, and returns that with a number above 2.
pub fn open_above_stdio(open: impl FnMut() -> rustix::io::Result<OwnedFd>) -> io::Result<OwnedFd> {
    // In this order, because another thread's stand-ins make the streams look open.
    if is_stdio_open() && !WAS_CLOSED.load(SeqCst) {
        return moved_up(retry_on_intr(open)?);
    }
    fork::exclusively(|| open_beside_stand_ins(open))
}

/// As [`open_above_stdio`], for a caller within [`fork::exclusively`].
pub(super) fn open_beside_stand_ins(open_file: impl FnMut() -> rustix::io::Result<OwnedFd>) -> io::Result<OwnedFd> {
    if is_stdio_open() {
        return moved_up(retry_on_intr(open_file)?);
    }
    WAS_CLOSED.store(true, SeqCst);
    // Moving the file afterwards would leave a moment for another thread's print. A write to a stand-in fails.
    let stand_in = || open("/", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok();
    let _stand_ins: Vec<OwnedFd> = std::iter::from_fn(stand_in).take_while(|fd| fd.as_raw_fd() < FIRST_FREE).collect();
    moved_up(retry_on_intr(open_file)?)
}

fn moved_up(fd: OwnedFd) -> io::Result<OwnedFd> {
    if fd.as_raw_fd() < FIRST_FREE { Ok(fcntl_dupfd_cloexec(fd, FIRST_FREE)?) } else { Ok(fd) }
}
