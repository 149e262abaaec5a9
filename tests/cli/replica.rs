//! What the tests of replication share.

use std::fs;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use hashkv::{Batch, Db, Writer};
use serde_json::Value;

use crate::sandbox::{Contents, Sandbox};

/// A command that runs in the background, and is killed when this is dropped.
pub struct Service<'a> {
    sandbox: &'a Sandbox,
    child: Child,
    log: String,
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "gave up waiting for {what}");
        sleep(Duration::from_millis(40));
    }
}

/// A text for `--at` that lies between the commits before and after this call.
pub fn moment() -> String {
    sleep(Duration::from_millis(20));
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap();
    sleep(Duration::from_millis(20));
    format!("@{:.3}", now.as_secs_f64())
}

impl Sandbox {
    pub fn start(&self, arguments: &str) -> Service<'_> {
        let log = format!("log-{}", fastrand::u64(..));
        let child = Command::new(env!("CARGO_BIN_EXE_hashkv"))
            .args(arguments.split(' '))
            .current_dir(self.path(""))
            .stdin(Stdio::null())
            .stderr(fs::File::create(self.path(&log)).unwrap())
            .spawn()
            .unwrap();
        Service { sandbox: self, child, log }
    }

    /// Waits until the replica `r` has every synced commit of a store, or until a standby has all of the replica's.
    #[track_caller]
    pub fn wait_for_no_lag(&self, store: &str) {
        eventually(&format!("the lag of {store} to end"), || {
            let run = self.run(&format!("hashkv replica r --store {store} --format json"));
            serde_json::from_str::<Value>(&run.stdout).is_ok_and(|status| status["lag_ms"] == 0)
        });
    }

    /// Restores from the replica `r` to a new store, and verifies that.
    #[track_caller]
    pub fn restored(&self, flags: &str) -> Contents {
        self.ok(&format!("rm -rf restored; hashkv restore r restored {flags}; hashkv verify restored"));
        self.contents("restored")
    }

    pub fn replica_files(&self) -> String {
        self.ok("find r -type f -not -name '.*' | sort | xargs cksum")
    }
}

impl Service<'_> {
    pub fn messages(&self) -> String {
        fs::read_to_string(self.sandbox.path(&self.log)).unwrap()
    }

    #[track_caller]
    pub fn wait_for_message(&self, phrase: &str) {
        eventually(phrase, || self.messages().contains(phrase));
    }

    pub fn signal(&self, name: &str) {
        self.sandbox.ok(&format!("kill -{name} {}", self.child.id()));
    }

    #[track_caller]
    pub fn expect_failure(mut self, phrase: &str) {
        eventually("the command to end", || self.child.try_wait().unwrap().is_some());
        assert_eq!(self.child.wait().unwrap().code(), Some(2));
        assert!(self.messages().contains(phrase), "{}", self.messages());
    }
}

impl Drop for Service<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("the command had printed: {}", self.messages());
        }
    }
}

/// Options under which a few hundred writes make many segments and some blobs.
pub const SMALL_FILES: &str = "segment_size=16KiB,blob_threshold=2KiB";

/// Makes every kind of commit, and syncs them.
pub fn write_randomly(db: &Db, random: &mut Rng, commits: usize) {
    for _ in 0..commits {
        let name = ["", "", "", "carts", "users"][random.usize(..5)];
        let namespace = db.namespace(name).unwrap();
        let key = format!("key {}", random.u8(..60)).into_bytes();
        let repeats = if random.u8(..25) == 0 { 150 } else { random.usize(..12) };
        let value = format!(r#"{{"id":{},"state":"new"}}"#, random.u32(..)).repeat(repeats).into_bytes();
        match random.u8(..100) {
            0 => namespace.clear().unwrap(),
            1 if !name.is_empty() => drop(db.drop_namespace(name).unwrap()),
            2..5 => drop(db.namespace("records").unwrap().insert_record(&value, None).unwrap()),
            5..10 => drop(namespace.set_ttl(&key, Some(Duration::from_secs(random.u64(9_000..99_000)))).unwrap()),
            10..20 => drop(namespace.delete(&key).unwrap()),
            20..25 => {
                let mut batch = Batch::new();
                (0..random.u8(1..40)).for_each(|key| batch.put(&[key], &value[..value.len().min(900)]).unwrap());
                namespace.write(&batch).unwrap();
            }
            _ => namespace.put(&key, &value).unwrap(),
        }
    }
    db.sync().unwrap();
}

pub fn seeded_random() -> Rng {
    let seed = std::env::var("HASHKV_SEED").map_or(7, |seed| seed.parse().unwrap());
    println!("HASHKV_SEED={seed}");
    Rng::with_seed(seed)
}
