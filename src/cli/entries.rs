//! `put`, `get`, `delete` and `keys`.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::failure::{Context, Failure, Outcome, Result, fatal};
use super::input::Input;
use super::meter::Meter;
use super::notation::Notation;
use super::output::{self, Output};
use super::readable;
use super::store::{self, Store};
use crate::api::{Batch, Db, Metadata, Reader, Scan, Writer};

/// A longer value is streamed into the store.
const SHORT_VALUE_BYTES: usize = 1 << 20;

/// The arguments that name one key of one store.
#[derive(clap::Args)]
struct Address {
    #[command(flatten)]
    store: Store,
    /// The key; put -- before one that starts with a dash
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// The namespace of the key, if not the default one
    #[arg(short, long, value_name = "NAME", default_value = "", hide_default_value = true)]
    namespace: String,
    /// How the key is written
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    key_format: Notation,
    /// KEY is the path of a file that holds the key, or - for standard input
    #[arg(long)]
    key_file: bool,
}

impl Address {
    fn key(&self) -> Result<Vec<u8>> {
        let source: Box<dyn Read> = match self.key_file {
            true => Box::new(Input::open(Path::new(&self.key))?),
            false => Box::new(self.key.as_bytes()),
        };
        let mut key = Vec::new();
        self.key_format.decode_stream(source, "the key", |bytes| {
            key.extend_from_slice(bytes);
            store::check_limits(&self.namespace, &key, None)
        })?;
        Ok(key)
    }

    fn absent(&self, db: &Db, key: &[u8]) -> Result<Outcome> {
        output::tell(match store::has_namespace(db, &self.namespace)? {
            true => format!("there is no key {}", readable::quoted(key)),
            false => store::no_such_namespace(&self.namespace),
        });
        Ok(Outcome::Absent)
    }
}

/// Store a value under a key, creating the store if need be
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv put shop greeting hello
  hashkv put shop cart:17 '{\"items\":2}' --namespace carts --ttl 30m
  hashkv put shop logo --file logo.png
  tar c photos | hashkv put shop photos.tar
  hashkv put shop 00ff AAEC --key-format hex --value-format base64")]
pub struct Put {
    #[command(flatten)]
    address: Address,
    /// The value; without it or --file, standard input is read
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Read the value, of any size, from a file
    #[arg(short, long, value_name = "PATH", conflicts_with = "value")]
    file: Option<PathBuf>,
    /// How the value is written
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    value_format: Notation,
    /// Let the key expire after this long, such as 90s, 10m or 7d
    #[arg(short, long, value_name = "DURATION", value_parser = parse_ttl)]
    ttl: Option<Duration>,
}

/// Refuses what the engine would, but before a store is made.
fn parse_ttl(text: &str) -> crate::base::Result<Duration> {
    let ttl = crate::base::units::parse_duration(text)?;
    Batch::new().put_with_ttl(b"", b"", Some(ttl)).map(|()| ttl)
}

impl Put {
    pub fn run(self) -> Result<Outcome> {
        let source = self.source()?;
        let key = self.address.key()?;
        let open = || {
            let store = self.address.store.create()?;
            Ok::<_, Failure>((store.namespace(&self.address.namespace)?, store))
        };

        // The store is opened late, so that a short value that is wrong does not create one.
        let mut head = Vec::new();
        let mut stream = None;
        self.value_format.decode_stream(source, "the value", |bytes| {
            head.extend_from_slice(bytes);
            if stream.is_none() && head.len() > SHORT_VALUE_BYTES {
                let (namespace, store) = open()?;
                stream = Some((namespace.create_value(&key, self.ttl)?, store));
            }
            if let Some((writer, _)) = &mut stream {
                writer.append(&head)?;
                head.clear();
            }
            Ok(())
        })?;
        let store = match stream {
            Some((writer, store)) => writer.commit().map(|()| store)?,
            None => {
                let (namespace, store) = open()?;
                namespace.put_with_ttl(&key, &head, self.ttl).map(|()| store)?
            }
        };
        store.close()?;
        Ok(Outcome::Done)
    }

    fn source(&self) -> Result<Box<dyn Read + '_>> {
        if let Some(value) = &self.value {
            return Ok(Box::new(value.as_bytes()));
        }
        let path = self.file.as_deref().unwrap_or(Path::new("-"));
        if self.address.key_file && self.address.key == "-" && path == Path::new("-") {
            return fatal("the key and the value cannot both come from standard input");
        }
        Ok(Box::new(Input::open(path)?))
    }
}

/// Print the value of a key
///
/// A pipe or a file gets the exact bytes. A terminal gets control characters escaped, and a line end.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv get shop greeting
  hashkv get shop logo > logo.png
  hashkv get shop 00ff --key-format hex --value-format hex")]
pub struct Get {
    #[command(flatten)]
    address: Address,
    /// How to write the value
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    value_format: Notation,
}

impl Get {
    pub fn run(self) -> Result<Outcome> {
        let key = self.address.key()?;
        let db = self.address.store.read()?.namespace(&self.address.namespace)?;
        let Some(value) = db.open_value(&key)? else { return self.address.absent(&db, &key) };
        let mut output = Output::new();
        if self.value_format == Notation::Text && output.is_terminal {
            show(value, &mut output)?;
        } else {
            let meter = Meter::bytes("reading", Some(value.len())).only_if(output::is_file());
            self.value_format.encode_stream(meter.wrap(value), |text| output.write(text))?;
            if self.value_format != Notation::Text {
                output.write("\n")?;
            }
        }
        output.finish()?;
        Ok(Outcome::Done)
    }
}

fn show(mut value: impl Read, output: &mut Output) -> Result<()> {
    let mut pending = Vec::new();
    let mut ends_line = false;
    while (&mut value).take(1 << 16).read_to_end(&mut pending).context("cannot read the value")? > 0 {
        ends_line = pending.ends_with(b"\n");
        // What looks invalid at the end may be a character that the next piece completes.
        let cut = pending.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
        let rest = pending.split_off(pending.len() - cut);
        output.write(readable::prose(&std::mem::replace(&mut pending, rest)))?;
    }
    output.write(readable::prose(&pending))?;
    output.write(if ends_line { "" } else { "\n" })
}

/// Remove a key
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv delete shop greeting
  hashkv delete shop cart:17 --namespace carts")]
pub struct Delete {
    #[command(flatten)]
    address: Address,
}

impl Delete {
    pub fn run(self) -> Result<Outcome> {
        let key = self.address.key()?;
        let db = self.address.store.change()?;
        let namespace = &self.address.namespace;
        let deleted = store::has_namespace(&db, namespace)? && db.namespace(namespace)?.delete(&key)?;
        let outcome = if deleted { Outcome::Done } else { self.address.absent(&db, &key)? };
        db.close()?;
        Ok(outcome)
    }
}

/// List keys, in order
///
/// Backslashes, control characters and bytes that are not UTF-8 are escaped, so each key is one line.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv keys shop --prefix cart: --long
  hashkv keys shop --unsorted | head
  hashkv keys shop --null | xargs -0 -n 1 hashkv get shop --")]
pub struct Keys {
    #[command(flatten)]
    store: Store,
    /// The namespace to list, if not the default one
    #[arg(short, long, value_name = "NAME", default_value = "", hide_default_value = true)]
    namespace: String,
    /// Only the keys that start with this
    #[arg(short, long, default_value = "", hide_default_value = true)]
    prefix: OsString,
    /// How the keys and the prefix are written
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    key_format: Notation,
    /// Put the value's size in bytes and the time to live before each key
    #[arg(short, long)]
    long: bool,
    /// End each key with a NUL, and escape nothing unless on a terminal
    #[arg(short = '0', long)]
    null: bool,
    /// List in any order, which starts at once and takes bounded memory
    #[arg(short, long)]
    unsorted: bool,
}

impl Keys {
    pub fn run(self) -> Result<Outcome> {
        let mut prefix = Vec::new();
        self.key_format.decode(self.prefix.as_bytes(), "the prefix", &mut prefix)?;
        let db = self.store.read()?.namespace(&self.namespace)?;
        if !store::has_namespace(&db, &self.namespace)? {
            output::tell(store::no_such_namespace(&self.namespace));
            return Ok(Outcome::Absent);
        } else if self.namespace.is_empty() && db.count()? == 0 && !db.namespaces()?.is_empty() {
            output::tell("the default namespace is empty; hashkv stats lists the others, for --namespace");
        }
        let scan = Scan::all().keys_only();
        let mut cursor = db.scan(if self.unsorted { scan } else { scan.prefix(&prefix) })?;

        let mut output = Output::new();
        let exact = self.null && !output.is_terminal;
        let mut line = Vec::new();
        while let Some(entry) = cursor.next_entry()? {
            if !entry.key.starts_with(&prefix) {
                continue;
            }
            line.clear();
            if self.long {
                line.extend(describe(entry.metadata).into_bytes());
            }
            match self.key_format {
                Notation::Text if !exact => line.extend(readable::name(entry.key).into_bytes()),
                notation => notation.encode(entry.key, &mut line),
            }
            line.push(if exact { b'\0' } else { b'\n' });
            output.write(&line)?;
        }
        output.finish()?;
        Ok(Outcome::Done)
    }
}

fn describe(metadata: Metadata) -> String {
    let ttl = metadata.expires_at.map_or("-".to_owned(), |deadline| {
        readable::duration(deadline.duration_since(SystemTime::now()).unwrap_or_default())
    });
    format!("{:>10} {ttl:>7}  ", metadata.size)
}
