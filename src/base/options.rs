//! The options, and the one parser that every binding uses.

use std::fmt;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use crate::base::secret::{looks_like_key, misplaced_key};
use crate::base::units::{GIB, KIB, MIB, format_duration, format_size, parse_duration, parse_size};
use crate::base::{Error, ErrorKind, Result, Secret};

/// Every option. The text of [`Options`] always has the first [`ALWAYS_SHOWN`] of them.
const NAMES: [&str; 19] = [
    "sync",
    "sync_interval",
    "sync_every",
    "segment_size",
    "blob_threshold",
    "auto_compact",
    "garbage_ratio",
    "compaction_rate",
    "create",
    "read_only",
    "shared",
    "mmap",
    "file_mode",
    "ordered",
    "max_size",
    "compression",
    "keep_changes",
    "keep_changes_size",
    "key_file",
];
/// The first release knows only these options. Later ones are omitted at their defaults, so that it can parse the text.
const ALWAYS_SHOWN: usize = 13;
/// These options are about one open and not about the store, so they are never saved.
const NOT_SAVED: [&str; 4] = ["create", "read_only", "file_mode", "key_file"];

/// When writes are synced to disk. In every mode, a killed process loses no acknowledged write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncMode {
    /// Before each write returns. Concurrent writes share one `fdatasync` (group commit).
    Always,
    /// In the background, every [`Options::sync_interval`].
    Interval,
    /// Only on an explicit sync, at close, and when maintenance needs it.
    Never,
}

/// How values are written. A build with the feature `compression` reads both kinds, whatever this option is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// Uncompressed.
    Off,
    /// With zstd, and dictionaries that the store trains on its own values.
    Zstd,
}

/// How to open a store.
///
/// If the store has [saved options](crate::Db::save_options), they apply wherever these name none. An option counts as
/// named if it differs from its default, or if it was given as text, through [`set`](Options::set) or `parse`.
///
/// ```
/// use hashkv::{Options, SyncMode};
///
/// let mut options = Options::default();
/// options.sync = SyncMode::Always;
/// assert_eq!(options, "sync=always".parse()?);
/// # Ok::<(), hashkv::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// When writes reach the disk. Default: [`SyncMode::Interval`].
    pub sync: SyncMode,
    /// The period of [`SyncMode::Interval`], from 1 ms to a day. Default: 1 s.
    pub sync_interval: Duration,
    /// Also sync after this many writes. Default: off.
    pub sync_every: Option<NonZeroU64>,
    /// The maximum size of a log segment, from 4 KiB to 4 GiB. Default: 32 MiB.
    pub segment_size: u64,
    /// A value above this size gets a file of its own. At most 1 GiB. Default: 4 MiB.
    pub blob_threshold: u64,
    /// Whether garbage and expired keys are removed in the background. Default: true.
    pub auto_compact: bool,
    /// The share of the log that may be garbage before background compaction starts. Default: 0.5.
    pub garbage_ratio: f64,
    /// The rate limit of background compaction, in bytes per second. Default: no limit.
    pub compaction_rate: Option<NonZeroU64>,
    /// Whether a missing store is created. Default: true.
    pub create: bool,
    /// Open for reading only. This works while writers have the store open, and changes nothing on disk. Default:
    /// false.
    pub read_only: bool,
    /// Allow several writers at once. All of them must set this. Default: false.
    pub shared: bool,
    /// Whether to use memory mappings. If false, the store uses `pread` and `pwrite`, so that a failing device causes
    /// errors instead of SIGBUS. Default: true.
    pub mmap: bool,
    /// The permissions of a new store's files, before the umask. Files created later copy the store's existing
    /// permissions. Default: `0o666`.
    pub file_mode: u32,
    /// Keep an ordered index, so that a sorted scan reads only the keys that it returns. Default: false.
    pub ordered: bool,
    /// The size limit of the folder, in bytes. The store evicts keys that were not read recently to stay within it. At
    /// least 1 MiB. Default: off.
    pub max_size: Option<NonZeroU64>,
    /// How new values are stored. [`compact`](crate::Db::compact) converts existing values to match. Default: off.
    pub compression: Compression,
    /// How long commits stay readable by [`changes`](crate::Db::changes), even after compaction. Default: off.
    pub keep_changes: Option<Duration>,
    /// The most disk space that `keep_changes` may hold on to, in bytes. `None` is no limit. Default: 1 GiB.
    pub keep_changes_size: Option<NonZeroU64>,
    /// A file with the store's key: 32 bytes, or 64 hex digits. A store that is created with a key is encrypted.
    /// Default: none.
    pub key_file: Option<PathBuf>,
    /// The store's key or passphrase, in place of `key_file`. It has no text form, and
    /// [`Db::options`](crate::Db::options) leaves it out. Default: none.
    pub secret: Option<Secret>,
    /// Whether an encrypted store may be opened without its key, in order to copy its files.
    pub(crate) is_key_optional: bool,
    pub(crate) origin: Origin,
}

/// Where the values of [`Options`] came from. It does not affect whether two sets of options are equal.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Origin {
    /// One bit for each of [`NAMES`] that was given as text.
    named: u32,
    includes_saved: bool,
}

impl PartialEq for Origin {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            sync: SyncMode::Interval,
            sync_interval: Duration::from_secs(1),
            sync_every: None,
            segment_size: 32 * MIB,
            blob_threshold: 4 * MIB,
            auto_compact: true,
            garbage_ratio: 0.5,
            compaction_rate: None,
            create: true,
            read_only: false,
            shared: false,
            mmap: true,
            file_mode: 0o666,
            ordered: false,
            max_size: None,
            compression: Compression::Off,
            keep_changes: None,
            keep_changes_size: NonZeroU64::new(GIB),
            key_file: None,
            secret: None,
            is_key_optional: false,
            origin: Origin::default(),
        }
    }
}

impl Options {
    /// Sets one option from its text. Spaces around it do not matter, nor does letter case outside a path.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let path = value.trim();
        let (name, value) = (name.trim().to_lowercase(), value.trim().to_lowercase());
        let (name, value) = (name.as_str(), value.as_str());
        let refuse = |choices: &str| invalid(format!("option {name} cannot be {value:?}; use {choices}"));
        let flag = || value.parse::<bool>().map_err(|_| refuse("true or false"));
        let size = || parse_size(value).map_err(|_| refuse("a size such as 4096, 64KiB or 16MiB"));
        let mut changed = self.clone();
        match name {
            "sync" => {
                let modes = [SyncMode::Always, SyncMode::Interval, SyncMode::Never];
                let mode = modes.into_iter().find(|mode| mode.to_string() == value);
                changed.sync = mode.ok_or_else(|| refuse("always, interval or never"))?;
            }
            "sync_interval" => {
                changed.sync_interval = parse_duration(value).map_err(|_| refuse("a duration such as 100ms or 5s"))?;
            }
            "sync_every" if value == "off" => changed.sync_every = None,
            "sync_every" => {
                changed.sync_every = NonZeroU64::new(value.parse().map_err(|_| refuse("a number of writes, or off"))?);
            }
            "segment_size" => changed.segment_size = size()?,
            "blob_threshold" => changed.blob_threshold = size()?,
            "auto_compact" => changed.auto_compact = flag()?,
            "garbage_ratio" => changed.garbage_ratio = value.parse().map_err(|_| refuse("a fraction such as 0.5"))?,
            "compaction_rate" if value == "off" => changed.compaction_rate = None,
            "compaction_rate" => changed.compaction_rate = NonZeroU64::new(size()?),
            "create" => changed.create = flag()?,
            "read_only" => changed.read_only = flag()?,
            "shared" => changed.shared = flag()?,
            "mmap" => changed.mmap = flag()?,
            "file_mode" => {
                let octal = u32::from_str_radix(value.trim_start_matches("0o"), 8);
                changed.file_mode = octal.map_err(|_| refuse("octal permissions such as 600"))?;
            }
            "ordered" => changed.ordered = flag()?,
            "max_size" if value == "off" => changed.max_size = None,
            "max_size" => {
                changed.max_size = Some(NonZeroU64::new(size()?).ok_or_else(|| refuse("at least 1MiB, or off"))?)
            }
            "compression" if value == "off" => changed.compression = Compression::Off,
            "compression" if value == "zstd" => changed.compression = Compression::Zstd,
            "compression" => return Err(refuse("zstd or off")),
            "keep_changes" if value == "off" => changed.keep_changes = None,
            "keep_changes" => {
                let duration = parse_duration(value).map_err(|_| refuse("a duration such as 10m or 7d, or off"))?;
                changed.keep_changes = Some(duration);
            }
            "keep_changes_size" if value == "off" => changed.keep_changes_size = None,
            "keep_changes_size" => {
                changed.keep_changes_size =
                    Some(NonZeroU64::new(size()?).ok_or_else(|| refuse("a size above 0, or off"))?)
            }
            "key_file" if value == "off" => changed.key_file = None,
            "key_file" if !looks_like_key(path) => changed.key_file = Some(path.into()),
            "key" | "passphrase" | "key_file" => return Err(misplaced_key()),
            _ => return Err(invalid(format!("unknown option {name:?}; the options are {}", NAMES.join(", ")))),
        }
        changed.origin.named |= bit_of(name);
        changed.validate(MIB)?;
        *self = changed;
        Ok(())
    }

    /// The text of one option's value. `name` must be one of [`NAMES`].
    fn value_of(&self, name: &str) -> String {
        let size_or_off = |size: Option<NonZeroU64>| size.map_or("off".into(), |size| format_size(size.get()));
        match name {
            "sync" => self.sync.to_string(),
            "sync_interval" => format_duration(self.sync_interval),
            "sync_every" => self.sync_every.map_or("off".into(), |writes| writes.to_string()),
            "segment_size" => format_size(self.segment_size),
            "blob_threshold" => format_size(self.blob_threshold),
            "auto_compact" => self.auto_compact.to_string(),
            "garbage_ratio" => self.garbage_ratio.to_string(),
            "compaction_rate" => size_or_off(self.compaction_rate),
            "create" => self.create.to_string(),
            "read_only" => self.read_only.to_string(),
            "shared" => self.shared.to_string(),
            "mmap" => self.mmap.to_string(),
            "file_mode" => format!("{:o}", self.file_mode),
            "ordered" => self.ordered.to_string(),
            "max_size" => size_or_off(self.max_size),
            "keep_changes" => self.keep_changes.map_or("off".into(), format_duration),
            "keep_changes_size" => size_or_off(self.keep_changes_size),
            "key_file" => self.key_file.as_ref().map_or("off".into(), |path| path.display().to_string()),
            "compression" if self.compression == Compression::Zstd => "zstd".into(),
            _ => "off".into(),
        }
    }

    fn is_default(&self, name: &str) -> bool {
        self.value_of(name) == Self::default().value_of(name)
    }

    fn text_of(&self, names: impl Iterator<Item = &'static str>) -> String {
        names.map(|name| format!("{name}={}", self.value_of(name))).collect::<Vec<_>>().join(",")
    }

    /// The text that a store saves for these options. It leaves out the defaults.
    pub(crate) fn saved_text(&self) -> String {
        self.text_of(NAMES.into_iter().filter(|name| !NOT_SAVED.contains(name) && !self.is_default(name)))
    }

    /// Returns these options, with the saved value of each one that they do not name.
    pub(crate) fn with_saved(&self, saved: &Self) -> Result<Self> {
        let is_named = |name: &&str| self.origin.named & bit_of(name) != 0 || !self.is_default(name);
        let mut merged = self.clone();
        for name in NAMES.into_iter().filter(|name| !is_named(name) && !saved.is_default(name)) {
            merged.set(name, &saved.value_of(name))?;
        }
        merged.origin = Origin { includes_saved: true, ..self.origin };
        Ok(merged)
    }

    /// Returns `secret`, or else the key in `key_file`.
    pub(crate) fn find_secret(&self) -> Result<Option<Secret>> {
        match (&self.key_file, &self.secret) {
            (Some(_), Some(_)) => Err(invalid("give only one of key_file, a key and a passphrase".into())),
            (Some(path), None) => Secret::from_key_file(path).map(Some),
            (None, secret) => Ok(secret.clone()),
        }
    }

    /// Returns the options that an open store shows. They have no secret, and they stay valid in another working
    /// directory.
    pub(crate) fn for_open_store(self) -> Self {
        let key_file = self.key_file.map(|path| std::path::absolute(&path).unwrap_or(path));
        Self { key_file, secret: None, ..self }
    }

    pub(crate) fn may_create(&self) -> bool {
        self.create && !self.read_only
    }

    pub(crate) fn validate(&self, min_max_size: u64) -> Result<()> {
        let refuse = |name: &str, value: String, range: &str| {
            Err(invalid(format!("option {name} cannot be {value}; it must be {range}")))
        };
        if !(Duration::from_millis(1)..=Duration::from_secs(86_400)).contains(&self.sync_interval) {
            return refuse("sync_interval", format_duration(self.sync_interval), "from 1ms to 1d");
        }
        if !(4 * KIB..=4 * GIB).contains(&self.segment_size) {
            return refuse("segment_size", format_size(self.segment_size), "from 4KiB to 4GiB");
        }
        if self.blob_threshold > GIB {
            return refuse("blob_threshold", format_size(self.blob_threshold), "at most 1GiB");
        }
        if !(self.garbage_ratio > 0.0 && self.garbage_ratio < 1.0) {
            return refuse("garbage_ratio", self.garbage_ratio.to_string(), "above 0 and below 1");
        }
        if let Some(size) = self.max_size.filter(|size| size.get() < min_max_size) {
            return refuse("max_size", format_size(size.get()), "at least 1MiB, or off");
        }
        if self.compression == Compression::Zstd && !cfg!(feature = "compression") {
            return refuse("compression", "zstd".into(), "off, since this hashkv was built without that feature");
        }
        let allowed = Duration::from_millis(1)..=Duration::from_secs(36_500 * 86_400);
        if let Some(duration) = self.keep_changes.filter(|duration| !allowed.contains(duration)) {
            return refuse("keep_changes", format_duration(duration), "from 1ms to 36500d, or off");
        }
        if (self.key_file.is_some() || self.secret.is_some()) && !cfg!(feature = "encryption") {
            return Err(invalid("a key needs a hashkv built with the feature encryption".into()));
        }
        if self.file_mode > 0o777 {
            return refuse("file_mode", format!("{:o}", self.file_mode), "at most 777, in octal");
        }
        Ok(())
    }
}

fn bit_of(name: &str) -> u32 {
    NAMES.iter().position(|known| *known == name).map_or(0, |index| 1 << index)
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::InvalidOption, message)
}

impl FromStr for Options {
    type Err = Error;

    /// Parses `name=value` pairs separated by commas. If an option appears twice, the last value is used.
    fn from_str(text: &str) -> Result<Self> {
        let mut options = Self::default();
        for pair in text.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
            if looks_like_key(pair) {
                return Err(misplaced_key());
            }
            let Some((name, value)) = pair.split_once('=') else {
                let names = NAMES.join(", ");
                return Err(invalid(format!("option {pair:?} is not of the form name=value; the options are {names}")));
            };
            options.set(name, value)?;
        }
        Ok(options)
    }
}

impl fmt::Display for SyncMode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Always => "always",
            Self::Interval => "interval",
            Self::Never => "never",
        })
    }
}

impl fmt::Display for Options {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, later) = NAMES.split_at(ALWAYS_SHOWN);
        // If an omitted option has a saved value, an open with this text would use that value.
        let mut later = later.to_vec();
        later.retain(|name| self.origin.includes_saved && !NOT_SAVED.contains(name) || !self.is_default(name));
        // Release 07ce4c4 shows `max_size` last.
        later.sort_by_key(|name| *name == "max_size");
        out.write_str(&self.text_of(first.iter().copied().chain(later)))
    }
}
