//! `put`, `get` and `expire`.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::consent::Prompts;
use super::failure::{Context, Failure, Outcome, Result, fatal};
use super::input::Input;
use super::key_args::KeyArgs;
use super::long_value::LongValue;
use super::meter::Meter;
use super::notation::Notation;
use super::output::{self, Output};
use super::{readable, store};
use crate::api::{Reader, ValueReader, Writer};

/// A longer value is streamed into the store.
const SHORT_VALUE_BYTES: usize = 1 << 20;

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
    key_args: KeyArgs,
    /// The key; put -- before one that starts with a dash
    #[arg(allow_negative_numbers = true)]
    key: OsString,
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
    #[arg(short, long, value_name = "DURATION", value_parser = store::parse_ttl)]
    ttl: Option<Duration>,
    #[command(flatten)]
    prompts: Prompts,
}

impl Put {
    pub fn run(self) -> Result<Outcome> {
        self.prompts.before_eviction(&self.key_args.store, self.value_bytes())?;
        let source = self.source()?;
        let key = self.key_args.key(&self.key)?;
        let open = || {
            let store = self.key_args.store.create()?;
            Ok::<_, Failure>((store.namespace(&self.key_args.namespace)?, store))
        };

        // Open the store as late as possible, so that an invalid short value does not create one.
        let mut head = Vec::new();
        let mut stream = None;
        self.value_format.decode_stream(source, "the value", |bytes| {
            head.extend_from_slice(bytes);
            if stream.is_none() && head.len() > SHORT_VALUE_BYTES {
                let (namespace, store) = open()?;
                stream = Some((LongValue::begin(namespace, &key, self.ttl)?, store));
            }
            if let Some((value, _)) = &mut stream {
                value.append(&head)?;
                head.clear();
            }
            Ok(())
        })?;
        let store = match stream {
            Some((value, store)) => value.commit().map(|()| store)?,
            None => {
                let (namespace, store) = open()?;
                namespace.put_with_ttl(&key, &head, self.ttl).map(|()| store)?
            }
        };
        store.close()?;
        Ok(Outcome::Done)
    }

    /// The length of the value before hex or base64 decoding, if it is known without reading the value.
    fn value_bytes(&self) -> Option<u64> {
        if let Some(value) = &self.value {
            return Some(value.len() as u64);
        }
        let metadata = self.file.as_ref()?.metadata().ok()?;
        metadata.is_file().then_some(metadata.len())
    }

    fn source(&self) -> Result<Box<dyn Read + '_>> {
        if let Some(value) = &self.value {
            return Ok(Box::new(value.as_bytes()));
        }
        let path = self.file.as_deref().unwrap_or(Path::new("-"));
        if self.key_args.key_file && self.key == "-" && path == Path::new("-") {
            return fatal("the key and the value cannot both come from standard input");
        }
        Ok(Box::new(Input::open(path)?))
    }
}

/// Print the values of keys
///
/// A pipe or a file gets the exact bytes. A terminal gets control characters escaped, and a line end.
/// Of several keys, each value is followed by a line end, and an absent key leaves an empty line.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv get shop greeting
  hashkv get shop logo > logo.png
  hashkv get shop cart:17 cart:18
  hashkv get shop 00ff --key-format hex --value-format hex")]
pub struct Get {
    #[command(flatten)]
    key_args: KeyArgs,
    /// The keys; put -- before one that starts with a dash
    #[arg(value_name = "KEY", allow_negative_numbers = true, required = true)]
    keys: Vec<OsString>,
    /// How to write the value
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    value_format: Notation,
    /// End each value with a NUL
    #[arg(short = '0', long)]
    null: bool,
}

impl Get {
    pub fn run(self) -> Result<Outcome> {
        let keys = self.key_args.keys(&self.keys)?;
        let db = self.key_args.store.read()?;
        let Some(namespace) = store::existing_namespace(&db, &self.key_args.namespace)? else {
            return Ok(Outcome::Absent);
        };
        // Read several keys from one snapshot, so that their values are consistent.
        let snapshot = if keys.len() > 1 { Some(namespace.snapshot()?) } else { None };
        let reader: &dyn Reader = snapshot.as_ref().map_or(&namespace, |snapshot| snapshot);
        let mut output = Output::new();
        let mut outcome = Outcome::Done;
        for key in &keys {
            match reader.open_value(key)? {
                Some(value) => self.print(value, &mut output)?,
                None => {
                    outcome = KeyArgs::absent(key);
                    output.write(if keys.len() > 1 || self.null { self.ending() } else { "" })?;
                }
            }
        }
        output.finish()?;
        Ok(outcome)
    }

    fn print(&self, value: ValueReader, output: &mut Output) -> Result<()> {
        if self.value_format == Notation::Text && output.is_terminal {
            return show(value, output);
        }
        let meter = Meter::bytes("reading", Some(value.len())).only_if(output::is_file());
        self.value_format.encode_stream(meter.wrap(value), |text| output.write(text))?;
        output.write(self.ending())
    }

    fn ending(&self) -> &str {
        match self.value_format {
            _ if self.null => "\0",
            Notation::Text if self.keys.len() == 1 => "",
            _ => "\n",
        }
    }
}

/// Prints a value to a terminal, with control characters escaped and a final line end.
fn show(mut value: impl Read, output: &mut Output) -> Result<()> {
    let mut pending = Vec::new();
    let mut ends_line = false;
    while (&mut value).take(1 << 16).read_to_end(&mut pending).context("cannot read the value")? > 0 {
        ends_line = pending.ends_with(b"\n");
        // Invalid bytes at the end may be the start of a character that the next chunk completes. Hold them back.
        let cut = pending.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
        let rest = pending.split_off(pending.len() - cut);
        output.write(readable::prose(&std::mem::replace(&mut pending, rest)))?;
    }
    output.write(readable::prose(&pending))?;
    output.write(if ends_line { "" } else { "\n" })
}

/// Change how long a key will live, keeping its value
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv expire shop cart:17 30m
  hashkv expire shop cart:17 never")]
pub struct Expire {
    #[command(flatten)]
    key_args: KeyArgs,
    /// The key; put -- before one that starts with a dash
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// The time to live from now, such as 90s, 10m or 7d, or never
    #[arg(value_name = "DURATION", value_parser = parse_lifetime)]
    lifetime: Lifetime,
    #[command(flatten)]
    prompts: Prompts,
}

/// `None` means that the key never expires. The alias is needed because clap treats a field that is declared as
/// `Option` as an optional argument.
type Lifetime = Option<Duration>;

fn parse_lifetime(text: &str) -> crate::base::Result<Lifetime> {
    if text.eq_ignore_ascii_case("never") { Ok(None) } else { store::parse_ttl(text).map(Some) }
}

impl Expire {
    pub fn run(self) -> Result<Outcome> {
        let key = self.key_args.key(&self.key)?;
        self.prompts.before_eviction(&self.key_args.store, Some(0))?;
        let db = self.key_args.store.open_for_writing()?;
        let Some(namespace) = store::existing_namespace(&db, &self.key_args.namespace)? else {
            return Ok(Outcome::Absent);
        };
        let outcome = if namespace.set_ttl(&key, self.lifetime)? { Outcome::Done } else { KeyArgs::absent(&key) };
        db.close()?;
        Ok(outcome)
    }
}
