//! Standard output and standard error, without the panics of `println!`.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::os::fd::AsFd;

use super::failure::{Context, Failure, Result};
use super::readable;

/// Buffered standard output, for results of any length.
pub struct Output {
    writer: BufWriter<StdoutLock<'static>>,
    pub is_terminal: bool,
}

impl Output {
    pub fn new() -> Self {
        let stdout = io::stdout().lock();
        Self { is_terminal: stdout.is_terminal(), writer: BufWriter::with_capacity(1 << 16, stdout) }
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        check(self.writer.write_all(bytes.as_ref()))
    }

    pub fn flush(&mut self) -> Result<()> {
        check(self.writer.flush())
    }

    pub fn finish(mut self) -> Result<()> {
        self.flush()
    }
}

fn check(written: io::Result<()>) -> Result<()> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Failure::ClosedPipe),
        other => other.context("cannot write the output"),
    }
}

/// Whether the output goes to a file. Anywhere else, a progress bar could end up among the results.
pub fn is_file() -> bool {
    let file = io::stdout().as_fd().try_clone_to_owned().map(File::from);
    file.and_then(|file| file.metadata()).is_ok_and(|metadata| metadata.is_file())
}

/// Prints a report and a line end. A closed pipe is ignored, so that the command keeps its own exit status.
pub fn print(report: impl Display) -> Result<()> {
    let mut output = Output::new();
    match output.write(format!("{report}\n")).and_then(|()| output.finish()) {
        Err(Failure::ClosedPipe) => Ok(()),
        other => other,
    }
}

/// Prints an error or a warning to standard error. Control characters are escaped, because messages quote data from
/// files and stores.
pub fn print_stderr(message: impl Display) {
    let line = format!("hashkv: {}\n", readable::prose(message.to_string().as_bytes()));
    // There is nowhere left to report a failure of standard error.
    let _ = io::stderr().write_all(line.as_bytes());
}
