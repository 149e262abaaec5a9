//! A dump in the text format that LMDB's `mdb_load` reads. A namespace becomes a named database.

use std::collections::HashSet;

use super::contents::{Contents, Item};
use crate::cli::failure::{Result, fatal};
use crate::cli::notation::Notation;
use crate::cli::output::{self, Output};
use crate::cli::readable::{self, count, quoted};

/// LMDB's key size limit in a default build.
const MAX_KEY_LEN: usize = 511;

pub fn write(contents: &Contents, output: &mut Output) -> Result<()> {
    let map_size = survey(contents)?;
    let header = |database: &str| {
        let name = if database.is_empty() { String::new() } else { format!("database={database}\n") };
        format!("VERSION=3\nformat=bytevalue\n{name}type=btree\nmapsize={map_size}\nHEADER=END\n")
    };
    let mut section = String::new();
    output.write(header(&section))?;
    let mut line = Vec::new();
    contents.for_each(|item| {
        let namespace = match &item {
            Item::Entry(entry) => entry.namespace,
            Item::EmptyNamespace(name) => name,
        };
        if namespace != section {
            namespace.clone_into(&mut section);
            output.write(format!("DATA=END\n{}", header(&section)))?;
        }
        let Item::Entry(entry) = item else { return Ok(()) };
        let Some(value) = entry.value()? else { return Ok(()) };
        line.clear();
        line.push(b' ');
        Notation::Hex.encode(entry.key, &mut line);
        line.extend_from_slice(b"\n ");
        value.encode(Notation::Hex, &mut line, output)?;
        line.push(b'\n');
        output.write(&line)
    })?;
    output.write("DATA=END\n")
}

/// Rejects data that would make `mdb_load` fail halfway, and returns a `mapsize` large enough for the dump.
fn survey(contents: &Contents) -> Result<u64> {
    if let Some(name) = contents.names().find(|name| name.contains(readable::is_control)) {
        return fatal(format!(
            "the mdb format cannot name the namespace {}; dump it alone with --namespace",
            quoted(name)
        ));
    }
    let names: HashSet<&[u8]> = contents.names().map(str::as_bytes).collect();
    let (mut bytes, mut deadlines) = (0, 0);
    contents.survey(|item| {
        let Item::Entry(entry) = item else { return Ok(()) };
        if !(1..=MAX_KEY_LEN).contains(&entry.key.len()) {
            return fatal(format!(
                "LMDB takes keys of 1 to {MAX_KEY_LEN} bytes, and the key {} has {}; the other formats hold any key",
                quoted(entry.key),
                entry.key.len()
            ));
        }
        if entry.namespace.is_empty() && names.contains(entry.key) {
            return fatal(format!(
                "LMDB cannot hold both a key and a database named {}; dump one --namespace at a time",
                quoted(entry.key)
            ));
        }
        bytes += entry.key.len() as u64 + entry.metadata.size + 16;
        deadlines += u64::from(entry.metadata.expires_at.is_some());
        Ok(())
    })?;
    if deadlines > 0 {
        output::print_stderr(format_args!(
            "LMDB has no expiry: the dump leaves out the deadline of {}",
            count(deadlines, "key")
        ));
    }
    // The map costs only address space, so leave room for half-full pages and for copy-on-write.
    Ok((4 * bytes + (names.len() as u64) * (1 << 16) + (64 << 20)).next_multiple_of(1 << 20))
}
