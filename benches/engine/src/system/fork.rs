//! A forked process that does some work on request, and then stays alive so that its memory can be measured.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, ensure};

/// Dropping this makes the process exit, and waits for it.
pub struct Child {
    pub id: u32,
    socket: UnixStream,
}

impl Child {
    /// The child keeps whatever `work` returns until it ends.
    pub fn fork<T>(work: impl FnOnce() -> Result<T>) -> Result<Self> {
        let (socket, mut child_socket) = UnixStream::pair()?;
        // SAFETY: the only other threads are hashkv's, which supports fork, and the child never returns from here.
        let id = unsafe { libc::fork() };
        ensure!(id >= 0, "cannot fork: {}", std::io::Error::last_os_error());
        if id > 0 {
            return Ok(Self { id: id as u32, socket });
        }
        drop(socket);
        let serve = || -> Result<()> {
            child_socket.read_exact(&mut [0])?;
            let _kept = work()?;
            child_socket.write_all(&[0])?;
            Ok(child_socket.read_to_end(&mut Vec::new()).map(drop)?)
        };
        if let Ok(Err(error)) = catch_unwind(AssertUnwindSafe(serve)) {
            eprintln!("in a forked process: {error:#}");
        }
        // SAFETY: ends the process without dropping what belongs to the parent.
        unsafe { libc::_exit(0) }
    }

    pub fn start(&self) -> Result<()> {
        Ok((&self.socket).write_all(&[0])?)
    }

    pub fn wait_for_work(&self) -> Result<()> {
        (&self.socket).read_exact(&mut [0]).context("a forked process failed")
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Closing the socket is not enough, because children that were forked later have inherited this end.
        self.socket.shutdown(Shutdown::Both).ok();
        // SAFETY: it waits for this process's own child, and asks for no status.
        unsafe { libc::waitpid(self.id as libc::pid_t, std::ptr::null_mut(), 0) };
    }
}
