//! The arguments that say where keys are, and how they are written.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::failure::{Outcome, Result};
use super::input::Input;
use super::notation::Notation;
use super::store::{self, Store};
use super::{output, readable};

#[derive(clap::Args)]
pub struct KeyArgs {
    #[command(flatten)]
    pub store: Store,
    /// The namespace of the key, if not the default one
    #[arg(short, long, value_name = "NAME", default_value = "", hide_default_value = true)]
    pub namespace: String,
    /// How the key is written
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub key_format: Notation,
    /// KEY is the path of a file that holds the key, or - for standard input
    #[arg(long)]
    pub key_file: bool,
}

impl KeyArgs {
    pub fn key(&self, argument: &OsStr) -> Result<Vec<u8>> {
        let source: Box<dyn Read> = match self.key_file {
            true => Box::new(Input::open(Path::new(argument))?),
            false => Box::new(argument.as_bytes()),
        };
        let mut key = Vec::new();
        self.key_format.decode_stream(source, "the key", |bytes| {
            key.extend_from_slice(bytes);
            store::check_limits(&self.namespace, &key, None)
        })?;
        Ok(key)
    }

    pub fn keys(&self, arguments: &[OsString]) -> Result<Vec<Vec<u8>>> {
        arguments.iter().map(|argument| self.key(argument)).collect()
    }

    pub fn absent(key: &[u8]) -> Outcome {
        output::print_stderr(format_args!("there is no key {}", readable::quoted(key)));
        Outcome::Absent
    }
}
