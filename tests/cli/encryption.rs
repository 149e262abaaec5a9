//! Encrypted stores through the command.

use hashkv::{Reader, Writer};

use crate::replica::{SMALL_FILES, eventually, seeded_random, write_randomly};
use crate::sandbox::Sandbox;

fn with_keys() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("old", [1; 32]);
    sandbox.write("new", "02".repeat(32));
    sandbox
}

fn dump(sandbox: &Sandbox, store: &str, key: &str) -> String {
    sandbox.ok(&format!("hashkv dump {store} -o key_file={key} > dumped && sort dumped"))
}

#[test]
fn a_key_or_passphrase_may_come_from_a_pipe() {
    let sandbox = with_keys();
    sandbox.write("rows.csv", "key,value\na,1\n");
    sandbox.ok("echo two words | hashkv load s rows.csv --ttl 1h --passphrase-file /dev/stdin");
    sandbox.expect_stderr("hashkv get s a", 2, &["is encrypted, and no key"]);
    sandbox.expect_stderr("hashkv get s a -o key_file=old", 2, &["with a passphrase"]);
    sandbox.expect_stderr("hashkv rekey s --new-key-file old", 2, &["give the present key"]);
    sandbox.ok("echo two words | hashkv rekey s --passphrase-file /dev/stdin --new-key-file old");
    assert_eq!(sandbox.ok("cat old | hashkv get s a -o key_file=/dev/stdin"), "1");
    sandbox.ok("hashkv repair s repaired -o key_file=old && hashkv reencrypt repaired plain -o key_file=old --decrypt");
    assert_eq!(sandbox.pairs("plain"), ["a=1"]);
    sandbox.expect_stderr("hashkv configure plain -o key_file=old", 2, &["is not encrypted"]);
}

#[test]
fn backup_verify_and_restore_need_no_key_and_a_restore_keeps_the_newer_key() {
    let sandbox = with_keys();
    let db = sandbox.open("s", &format!("{SMALL_FILES},compression=zstd,key_file={}", sandbox.path("old").display()));
    db.put(b"cleared", &[1; 50_000]).unwrap();
    db.clear().unwrap();
    write_randomly(&db, &mut seeded_random(), 500);
    sandbox.ok("hashkv verify s && hashkv backup s b && hashkv verify b && hashkv verify b -o key_file=old");
    db.close().unwrap();
    let expected = dump(&sandbox, "s", "old");
    sandbox.ok("hashkv rekey s -o key_file=old --new-key-file new && hashkv put s later 1 -o key_file=new");
    sandbox.ok("hashkv restore b s --yes && hashkv put other a 1 -o key_file=new && hashkv restore b other --yes");
    assert!(dump(&sandbox, "s", "new") == expected && dump(&sandbox, "other", "old") == expected);
    assert_eq!(sandbox.ok("ls other | grep -c keys"), "1\n");
}

#[test]
fn a_replica_and_a_standby_need_no_key_and_follow_a_rekey() {
    let sandbox = with_keys();
    let key_file = |name: &str| format!("key_file={}", sandbox.path(name).display());
    let db = sandbox.open("s", &format!("{SMALL_FILES},compression=zstd,{}", key_file("old")));
    let _replicator = sandbox.start("replicate s r");
    sandbox.wait_for_no_lag("s");
    let follower = sandbox.start("restore r standby --follow");
    follower.wait_for_message("is following");
    let reader = sandbox.open("standby", &format!("read_only=true,{}", key_file("old")));
    write_randomly(&db, &mut seeded_random(), 500);
    db.namespace("private").unwrap().put(b"private", b"private").unwrap();
    db.compact().unwrap();
    sandbox.ok("hashkv rekey s -o key_file=old --new-key-file new");
    db.put(b"last", b"1").unwrap();
    db.sync().unwrap();
    eventually("the standby", || reader.contains(b"last").unwrap());
    eventually("the new key", || sandbox.run("hashkv get standby last -o key_file=new").stdout == "1");
    sandbox.ok("hashkv restore r restored && ! grep -r private r standby restored");
    let expected = dump(&sandbox, "s", "new");
    assert!(dump(&sandbox, "standby", "new") == expected && dump(&sandbox, "restored", "new") == expected);
}

/// Starts a load, and returns whether its temporary files show the word "private" while it waits for more input.
#[cfg(target_os = "linux")]
fn temporary_files_leak(sandbox: &Sandbox, store: &str, flags: &[&str]) -> bool {
    use std::fs;
    use std::io::Write;
    use std::process::{Command, Stdio};

    let mut command = Command::new(env!("CARGO_BIN_EXE_hashkv"));
    command.args(["load", store, "-", "--format", "jsonl", "--ttl", "1h", "--skip-bad-rows"]).args(flags);
    let mut load = command.current_dir(sandbox.path("")).stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let long = "private".repeat(300_000);
    let mut rows =
        format!("{{\"key\":\"long\",\"value\":\"{long}\"}}\n{{\"key\":\"bad\",\"value_base64\":\"{long}!\"}}\n");
    rows.extend((0..60_000).map(|number| format!("{{\"key\":\"private {number}\",\"value\":\"private\"}}\n")));
    load.stdin.as_mut().unwrap().write_all(rows.as_bytes()).unwrap();
    let descriptors = fs::read_dir(format!("/proc/{}/fd", load.id())).unwrap().map(|entry| entry.unwrap().path());
    let is_unnamed = |path: &_| fs::read_link(path).is_ok_and(|target| target.to_string_lossy().ends_with("(deleted)"));
    let bytes: Vec<u8> = descriptors.filter(is_unnamed).flat_map(|path| fs::read(path).unwrap_or_default()).collect();
    drop(load.stdin.take());
    assert!(load.wait().unwrap().success() && bytes.len() > long.len());
    let flags = flags.join(" ");
    assert!(sandbox.ok(&format!("hashkv get {store} long {flags}")) == long);
    assert_eq!(sandbox.ok(&format!("hashkv keys {store} {flags} | wc -l")).trim(), "60001");
    bytes.windows(7).any(|word| word == b"private")
}

#[test]
#[cfg(target_os = "linux")]
fn the_temporary_files_of_a_load_are_encrypted_if_the_store_is() {
    let sandbox = with_keys();
    assert!(temporary_files_leak(&sandbox, "plain", &[]));
    assert!(!temporary_files_leak(&sandbox, "encrypted", &["-o", "key_file=old"]));
}
