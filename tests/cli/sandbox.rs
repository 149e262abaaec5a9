//! A scratch folder in which to run shell commands, with `hashkv` on the path.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::SystemTime;

use fastrand::Rng;
use hashkv::{Db, Reader, Scan};

/// The value and deadline of each key of each namespace.
pub type Contents = BTreeMap<String, BTreeMap<Vec<u8>, (Vec<u8>, Option<SystemTime>)>>;

pub struct Sandbox(tempfile::TempDir);

#[derive(Debug)]
pub struct Run {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// Writes `text` in a random encoding, and sometimes compresses it.
    pub fn save(&self, random: &mut Rng, name: &str, text: &str) {
        self.write(
            name,
            if random.u8(..4) == 0 { utf16(&format!("\u{feff}{text}"), u16::to_le_bytes) } else { text.into() },
        );
        if let Some(compressor) = ["gzip", "zstd"].get(random.usize(..8)) {
            self.ok(&format!("{compressor} < {name} > packed; mv packed {name}"));
        }
    }

    pub fn run(&self, script: &str) -> Run {
        let folder = Path::new(env!("CARGO_BIN_EXE_hashkv")).parent().unwrap();
        let output = Command::new("bash")
            .args(["-e", "-o", "pipefail", "-c", script])
            .current_dir(self.0.path())
            .env("PATH", format!("{}:{}", folder.display(), std::env::var("PATH").unwrap()))
            .envs([("TERM", "xterm"), ("LC_ALL", "C"), ("SHELL", "/bin/sh")])
            .stdin(Stdio::null())
            .output()
            .unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Run { status: output.status.code().unwrap(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// Returns the output of a script that must succeed.
    #[track_caller]
    pub fn ok(&self, script: &str) -> String {
        let run = self.run(script);
        assert_eq!(run.status, 0, "{script}: {run:?}");
        run.stdout
    }

    /// Checks the exit status, and that standard error has each of `phrases`.
    #[track_caller]
    pub fn expect_stderr(&self, script: &str, status: i32, phrases: &[&str]) {
        let run = self.run(script);
        assert_eq!(run.status, status, "{script}: {run:?}");
        for phrase in phrases {
            assert!(run.stderr.contains(phrase), "{script}: no {phrase:?} in {run:?}");
        }
    }

    pub fn open(&self, store: &str, options: &str) -> Db {
        Db::open(self.path(store), options.parse().unwrap()).unwrap()
    }

    pub fn contents(&self, store: &str) -> Contents {
        let db = self.open(store, "read_only=true");
        let mut contents = Contents::new();
        for name in db.namespaces().unwrap().into_iter().chain([String::new()]) {
            let mut cursor = db.namespace(&name).unwrap().scan(Scan::all()).unwrap();
            let entries = contents.entry(name).or_default();
            while let Some(entry) = cursor.next_entry().unwrap() {
                entries.insert(entry.key.to_vec(), (entry.value.to_vec(), entry.metadata.expires_at));
            }
        }
        contents
    }

    /// The default namespace, as sorted `key=value` texts.
    pub fn pairs(&self, store: &str) -> Vec<String> {
        let text = |bytes| str::from_utf8(bytes).unwrap();
        let contents = self.contents(store);
        contents[""].iter().map(|(key, (value, _))| format!("{}={}", text(key), text(value))).collect()
    }
}

/// Loads `input` from a pipe into a new store, and returns the store's `key=value` pairs.
#[track_caller]
pub fn loaded(input: impl AsRef<[u8]>, flags: &str) -> Vec<String> {
    let sandbox = Sandbox::new();
    sandbox.write("input", input);
    sandbox.ok(&format!("cat input | hashkv load store {flags}"));
    sandbox.pairs("store")
}

/// Checks that loading `input` fails with each of `phrases`, and leaves nothing behind.
#[track_caller]
pub fn refused(input: impl AsRef<[u8]>, flags: &str, phrases: &[&str]) {
    let sandbox = Sandbox::new();
    sandbox.write("input", input);
    sandbox.expect_stderr(&format!("hashkv load store input {flags}"), 2, phrases);
    assert_eq!(sandbox.ok("ls -A"), "input\n");
}

pub fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

/// Runs a property test for each seed. `check` returns whether its input loaded. Most inputs must load, but not all.
pub fn for_each_seed(seeds: u64, check: fn(u64) -> bool) {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    if let Some(seed) = number("HASHKV_SEED") {
        check(seed);
        return;
    }
    let seeds = seeds * number("HASHKV_SOAK").unwrap_or(1);
    let loaded = (0..seeds).filter(|&seed| check(seed)).count() as u64;
    assert!((seeds / 2..seeds).contains(&loaded), "{loaded} of {seeds} loaded, so one outcome is hardly tested");
}
