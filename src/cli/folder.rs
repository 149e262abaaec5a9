//! The arguments that name a folder.

use std::path::PathBuf;

use clap::builder::{PathBufValueParser, TypedValueParser};

/// Rejects `-`. A user who passes it means a pipe, and would not expect a folder of that name to be used.
pub fn parser() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| {
        if path.as_os_str() == "-" {
            return Err("this must be a folder, not standard input or output; hashkv dump and hashkv load work \
                        with pipes, and ./- is a folder of that name");
        }
        Ok(path)
    })
}
