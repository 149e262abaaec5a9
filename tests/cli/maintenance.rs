use std::fs;

use hashkv::Writer;
use serde_json::Value;

use crate::sandbox::Sandbox;

fn stats(sandbox: &Sandbox) -> Value {
    serde_json::from_str(&sandbox.ok("hashkv stats s --json")).unwrap()
}

#[test]
fn stats_shows_the_garbage_that_compact_removes() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("s", "segment_size=4KiB,auto_compact=false");
    for number in (0..600_u32).chain(0..300) {
        db.put(&number.to_be_bytes(), &[7; 200]).unwrap();
    }
    db.namespace("other").unwrap().put(b"k", b"v").unwrap();
    db.close().unwrap();

    let before = stats(&sandbox);
    assert_eq!((&before["keys"], &before["namespaces"][1]["keys"]), (&601.into(), &1.into()));
    assert!(before["dead_bytes"].as_u64().unwrap() >= 300 * 200);
    let bars = |text: &str, bar: &str| text.lines().filter(|line| line.contains(&bar.repeat(28))).count();
    let all = sandbox.ok("hashkv stats s --all");
    assert!(bars(&all, "#") >= 10 && bars(&all, ".") >= 20, "{all}");
    let worst = sandbox.ok("hashkv stats s");
    assert!(bars(&worst, "#") == bars(&all, "#") && worst.contains("--all"), "{worst}");

    let contents = sandbox.contents("s");
    sandbox.ok("hashkv compact s");
    assert!(stats(&sandbox)["dead_bytes"].as_u64().unwrap() < 1_000);
    assert_eq!(sandbox.contents("s"), contents);
}

#[test]
fn compact_counts_expired_values_as_garbage() {
    let sandbox = Sandbox::new();
    sandbox.write("value", [7; 100 << 10]);
    let quiet = "-o auto_compact=false";
    let report = sandbox.ok(&format!("hashkv put s k --ttl 1ms {quiet} < value; sleep 0.02; hashkv compact s {quiet}"));
    assert!(report.starts_with("removed 100."), "{report}");
}

#[test]
fn compact_says_when_it_has_compressed_or_decompressed() {
    let sandbox = Sandbox::new();
    sandbox.write("value", [7; 100 << 10]);
    let report = sandbox.ok("hashkv put s k < value; hashkv compact s -o compression=zstd");
    assert!(report.starts_with("the data went from 100.") && report.contains("times smaller"), "{report}");
    let report = sandbox.ok("hashkv compact s");
    assert!(report.contains(" to 100.") && report.contains("-o compression=zstd"), "{report}");
}

#[test]
fn verify_finds_damage_and_repair_saves_the_other_keys() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s a first; hashkv put s b needle; hashkv put s c last");
    assert!(sandbox.ok("hashkv verify s").contains("no damage"));

    let segment = stats(&sandbox)["segments"][0]["file"].as_str().unwrap().to_owned();
    let path = sandbox.path("s").join(&segment);
    let mut bytes = fs::read(&path).unwrap();
    let at = bytes.windows(6).position(|window| window == b"needle").unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();

    sandbox.expect_stderr("hashkv get s b", 2, &[&segment]);
    sandbox.expect_stderr("hashkv dump s", 2, &[&segment]);
    for command in ["hashkv verify s", "hashkv repair s saved"] {
        let run = sandbox.run(command);
        assert!(run.status == 1 && run.stdout.contains(&segment), "{run:?}");
    }
    assert_eq!(sandbox.pairs("saved"), ["a=first", "c=last"]);
}

#[test]
fn a_backup_can_be_brought_up_to_date() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s a 1; hashkv backup s copy; hashkv put s b 2; hashkv backup s copy");
    assert_eq!(sandbox.pairs("copy"), ["a=1", "b=2"]);
}

#[test]
fn a_backup_onto_newer_writes_needs_force() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s a 1; hashkv backup s copy; hashkv put s b 2");
    sandbox.expect_stderr("hashkv backup copy s", 2, &["has writes that", "pass --force"]);
    assert_eq!(sandbox.pairs("s"), ["a=1", "b=2"]);
    sandbox.ok("hashkv backup copy s --force");
    assert_eq!(sandbox.pairs("s"), ["a=1"]);
}

#[test]
fn a_torn_tail_is_reported_but_not_as_damage() {
    let sandbox = Sandbox::new();
    assert!(!sandbox.ok("hashkv put s a 1; hashkv backup s copy; hashkv verify copy").contains("torn"));
    let report = sandbox.ok("printf 'half a record' >> copy/*.log; hashkv verify copy");
    assert!(report.contains(".log at offset") && report.contains("cuts off 13 B\n"), "{report}");
    assert!(report.ends_with("no damage\n"), "{report}");
    assert!(!sandbox.ok("hashkv put copy b 2; hashkv verify copy").contains("torn"));
}
