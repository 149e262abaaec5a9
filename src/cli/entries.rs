//! `put`, `get` and `expire`.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::failure::{Context, Failure, Outcome, Result, fatal};
use super::input::Input;
use super::meter::Meter;
use super::notation::Notation;
use super::output::{self, Output};
use super::place::Place;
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
    place: Place,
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
}

impl Put {
    pub fn run(self) -> Result<Outcome> {
        let source = self.source()?;
        let key = self.place.key(&self.key)?;
        let open = || {
            let store = self.place.store.create()?;
            Ok::<_, Failure>((store.namespace(&self.place.namespace)?, store))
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
        if self.place.key_file && self.key == "-" && path == Path::new("-") {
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
    place: Place,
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
        let keys = self.place.keys(&self.keys)?;
        let db = self.place.store.read()?;
        let Some(namespace) = store::existing_namespace(&db, &self.place.namespace)? else {
            return Ok(Outcome::Absent);
        };
        // Several values are those of one moment.
        let snapshot = (keys.len() > 1).then(|| namespace.snapshot()).transpose()?;
        let reader: &dyn Reader = snapshot.as_ref().map_or(&namespace, |snapshot| snapshot);
        let (mut output, mut outcome) = (Output::new(), Outcome::Done);
        for key in &keys {
            match reader.open_value(key)? {
                Some(value) => self.print(value, &mut output)?,
                None => {
                    outcome = Place::absent(key);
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

/// Change how long a key will live, keeping its value
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv expire shop cart:17 30m
  hashkv expire shop cart:17 never")]
pub struct Expire {
    #[command(flatten)]
    place: Place,
    /// The key; put -- before one that starts with a dash
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// The time to live from now, such as 90s, 10m or 7d, or never
    #[arg(value_name = "DURATION", value_parser = parse_lifetime)]
    lifetime: Lifetime,
}

/// `None` is for good. Under its own name, clap would take the argument for an optional one.
type Lifetime = Option<Duration>;

fn parse_lifetime(text: &str) -> crate::base::Result<Lifetime> {
    (!text.eq_ignore_ascii_case("never")).then(|| store::parse_ttl(text)).transpose()
}

impl Expire {
    pub fn run(self) -> Result<Outcome> {
        let key = self.place.key(&self.key)?;
        let db = self.place.store.change()?;
        let Some(namespace) = store::existing_namespace(&db, &self.place.namespace)? else {
            return Ok(Outcome::Absent);
        };
        let outcome = if namespace.set_ttl(&key, self.lifetime)? { Outcome::Done } else { Place::absent(&key) };
        db.close()?;
        Ok(outcome)
    }
}
