use std::time::Duration;

use fastrand::Rng;
use hashkv::Writer;

use crate::sandbox::{Sandbox, random_bytes};

const FORMATS: [&str; 4] = ["jsonl", "csv", "csv --raw", "tsv --sorted"];

/// Strings that have a special meaning in at least one of the formats.
const PIECES: [&str; 24] = [
    "key", "value", "007", "=", "+", "-", "@", "'", "\"", ",", ";", "|", "\t", " ", "\n", "\r", "\\", "\0", "\x1b",
    "{", "é", "\u{feff}", "\u{9b}", "\u{a0}",
];

fn awkward_text(random: &mut Rng) -> String {
    (0..random.usize(..4)).map(|_| random.choice(PIECES).unwrap()).collect()
}

fn awkward_bytes(random: &mut Rng) -> Vec<u8> {
    let mut bytes = awkward_text(random).into_bytes();
    if random.u8(..8) == 0 {
        bytes.push(random.u8(..));
    }
    bytes
}

#[track_caller]
fn assert_round_trips(sandbox: &Sandbox) {
    let original = sandbox.contents("original");
    for format in FORMATS {
        let run = sandbox.run(&format!("rm -rf copy; hashkv dump original --format {format} | hashkv load copy"));
        let is_empty = original.values().all(|entries| entries.is_empty());
        let remark = if is_empty { "hashkv: standard input: there are no rows to load\n" } else { "" };
        assert_eq!((run.status, run.stderr.as_str()), (0, remark), "{format}");
        assert!(sandbox.contents("copy") == original, "{format} gave another store");
    }
}

#[test]
fn any_store_survives_a_dump_and_a_load() {
    for seed in 0..4 {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let sandbox = Sandbox::new();
        let db = sandbox.open("original", "");
        db.namespace("nothing here").unwrap();
        db.put(b"", b"").unwrap();
        for _ in 0..20 {
            let namespace = db.namespace(&awkward_text(&mut random).replace('\0', "")).unwrap();
            for _ in 0..random.usize(..100) {
                let ttl = random.bool().then(|| Duration::from_millis(random.u64(3_600_000..1 << 36)));
                namespace.put_with_ttl(&awkward_bytes(&mut random), &awkward_bytes(&mut random), ttl).unwrap();
            }
        }
        db.close().unwrap();
        assert_round_trips(&sandbox);
    }
}

#[test]
fn an_empty_store_survives_a_dump_and_a_load() {
    let sandbox = Sandbox::new();
    sandbox.open("original", "").close().unwrap();
    assert_round_trips(&sandbox);
}

#[test]
fn long_keys_and_values_survive_a_dump_and_a_load() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("original", "").namespace("long").unwrap();
    db.put_with_ttl(b"streamed", &random_bytes((8 << 20) + 1), Some(Duration::from_secs(3_600))).unwrap();
    db.put(b"formula", "=\"é\",\r\n".repeat(300_000).as_bytes()).unwrap();
    db.put(&random_bytes(hashkv::MAX_KEY_LEN), b"short").unwrap();
    db.close().unwrap();
    assert_round_trips(&sandbox);
}

#[test]
fn dump_escapes_spreadsheet_formulas_unless_raw_is_given() {
    let sandbox = Sandbox::new();
    let table = "key,value\n@a,=1+1\nb,-1.5\nc,-1+2\nd,\" +x\"\ne,'=1\nf,\"x;=1\"\n";
    sandbox.write("t.csv", table);
    sandbox.ok("hashkv load s t.csv");
    assert_eq!(sandbox.ok("hashkv dump s -f csv --sorted --raw"), table);
    let guarded = "key,value,escapes\n\
                   '@a,'=1+1,key:apostrophe value:apostrophe\n\
                   b,-1.5,\n\
                   c,'-1+2,value:apostrophe\n\
                   d,\"' +x\",value:apostrophe\n\
                   e,'=1,\n\
                   f,\"x;=1\",\n";
    assert_eq!(sandbox.ok("hashkv dump s -f csv --sorted"), guarded);
}
