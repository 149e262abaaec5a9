use std::time::Duration;

use hashkv::{Batch, ChangeFilter, ErrorKind};
use serde_json::{Value, json};

use crate::sandbox::Sandbox;

#[test]
fn watch_prints_one_line_for_each_commit_and_continues_from_a_bookmark() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("shop", "sync=always");
    let start = db.bookmark().unwrap();
    let mut batch = Batch::new();
    batch.put(b"text {", "é\n".as_bytes()).unwrap();
    let large = vec![0; (4 << 20) + 2];
    batch.put(b"\xff", &large).unwrap();
    batch.delete(b"old").unwrap();
    db.write(&batch).unwrap();
    db.namespace("carts").unwrap().clear().unwrap();

    let lines = sandbox.ok(&format!("hashkv watch shop --after {start} --timeout 0"));
    let commits: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let first = json!([
        {"kind": "put", "namespace": "", "key": "text {", "value": "é\n"},
        {"kind": "put", "namespace": "", "key_base64": "/w==", "value_base64": "A".repeat(large.len() / 3 * 4)},
        {"kind": "delete", "namespace": "", "key": "old"},
    ]);
    assert!(commits[0]["changes"] == first);
    assert_eq!(commits[1]["changes"], json!([{"kind": "clear", "namespace": "carts"}]));
    let rest = sandbox.ok(&format!("hashkv watch shop --after {} --timeout 0", commits[0]["bookmark"]));
    assert_eq!(rest.lines().collect::<Vec<_>>(), lines.lines().skip(1).collect::<Vec<_>>());
    sandbox.expect_stderr("hashkv watch shop --after yesterday", 2, &["is not a bookmark"]);
}

#[test]
fn a_waiting_watch_prints_a_commit_of_another_process_at_once() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put shop first 1");
    let start = sandbox.open("shop", "read_only=true").bookmark().unwrap();
    let script = format!(
        "exec 3< <(exec hashkv watch shop --after {start}); watcher=$!
         hashkv put shop second 2; read -r -t 60 line <&3; kill $watcher; echo \"$line\""
    );
    assert!(sandbox.ok(&script).contains(r#""key":"second""#));
}

#[test]
fn a_restore_ends_a_feed_that_is_ahead_of_the_backup_and_not_one_that_is_behind() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put shop a 1");
    let reader = sandbox.open("shop", "read_only=true");
    let start = reader.bookmark().unwrap();
    sandbox.ok("hashkv put shop b 2; hashkv backup shop backup; hashkv put shop c 3");
    let [mut ahead, mut behind] =
        [reader.bookmark().unwrap(), start].map(|after| reader.changes(after, ChangeFilter::default()).unwrap());
    sandbox.ok("hashkv restore backup shop --yes; hashkv put shop d 4; hashkv put shop e 5");
    assert_eq!(ahead.next_commit(None).unwrap_err().kind(), ErrorKind::ChangesLost);
    let mut keys: Vec<u8> = Vec::new();
    while let Some(commit) = behind.next_commit(Some(Duration::ZERO)).unwrap() {
        keys.extend(commit.changes().flat_map(|change| change.key));
    }
    assert_eq!(str::from_utf8(&keys).unwrap(), "bde");
}
