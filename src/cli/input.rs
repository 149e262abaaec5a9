//! A file or standard input, read under a progress bar.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;

use super::failure::{Context, Result, fatal};
use super::meter::Meter;
use super::output;

pub struct Input {
    file: File,
    pub meter: Meter,
    /// Remembers end of file. A terminal reports it only once for each Ctrl-D, and another read would block.
    has_ended: bool,
}

impl Input {
    /// The path `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let opened = match path == Path::new("-") {
            true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
            false => File::open(path),
        };
        let file = opened.context(format_args!("cannot open {}", name(path)))?;
        let metadata = file.metadata().context(format_args!("cannot read {}", name(path)))?;
        if metadata.is_dir() {
            return fatal(format!("{} is a folder, not a file", name(path)));
        }
        let is_terminal = file.is_terminal();
        if is_terminal {
            output::print_stderr("reading from the terminal; end with Ctrl-D");
        }
        let size = metadata.is_file().then_some(metadata.len());
        Ok(Self { file, meter: Meter::bytes("reading", size).only_if(!is_terminal), has_ended: false })
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.has_ended || buffer.is_empty() {
            return Ok(0);
        }
        let length = self.meter.wrap(&self.file).read(buffer)?;
        self.has_ended = length == 0;
        Ok(length)
    }
}

/// The name of the input in messages.
pub fn name(path: &Path) -> String {
    if path == Path::new("-") { "standard input".to_owned() } else { path.display().to_string() }
}
