//! Opens files so that they never get descriptor 0, 1 or 2.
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

/// Whether a standard stream was ever found closed. It is set before the first placeholder is opened, and never reset.
static WAS_CLOSED: AtomicBool = AtomicBool::new(false);

/// Runs a call that opens one descriptor, and returns that with a number above 2.
pub fn open_above_stdio(open: impl FnMut() -> rustix::io::Result<OwnedFd>) -> io::Result<OwnedFd> {
    // Check the flag second, because another thread's placeholders make the streams look open.
    if is_stdio_open() && !WAS_CLOSED.load(SeqCst) {
        return move_above_stdio(retry_on_intr(open)?);
    }
    fork::exclusively(|| open_with_placeholders(open))
}

/// Like [`open_above_stdio`], for a caller that is already within [`fork::exclusively`].
pub(super) fn open_with_placeholders(open_file: impl FnMut() -> rustix::io::Result<OwnedFd>) -> io::Result<OwnedFd> {
    if is_stdio_open() {
        return move_above_stdio(retry_on_intr(open_file)?);
    }
    WAS_CLOSED.store(true, SeqCst);
    // Fill descriptors 0 to 2 with read-only placeholders first. If the file were opened there and moved afterwards,
    // another thread could print into it in between.
    let placeholder = || open("/", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok();
    let _placeholders: Vec<OwnedFd> =
        std::iter::from_fn(placeholder).take_while(|fd| fd.as_raw_fd() < FIRST_FREE).collect();
    move_above_stdio(retry_on_intr(open_file)?)
}

fn move_above_stdio(fd: OwnedFd) -> io::Result<OwnedFd> {
    if fd.as_raw_fd() < FIRST_FREE { Ok(fcntl_dupfd_cloexec(fd, FIRST_FREE)?) } else { Ok(fd) }
}
