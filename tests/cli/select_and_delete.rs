//! Selecting, expiring and deleting keys.

use std::time::{Duration, SystemTime};

use crate::sandbox::Sandbox;

/// Creates the store `s`, with five keys and two more in the namespace `n`.
fn sandbox_with_keys() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("t", "key,value,namespace\nc,5,\nb:2,4,\na,1,\nb,2,\nb:1,3,\nb:3,6,n\nz,7,n\n");
    sandbox.ok("hashkv import s t");
    sandbox
}

#[test]
fn keys_and_dump_select_the_same_keys() {
    let sandbox = sandbox_with_keys();
    for (flags, keys) in [
        ("--prefix b:", "b:1 b:2"),
        ("--start b", "b b:1 b:2 c"),
        ("--end b:2", "a b b:1"),
        ("--prefix b --start b: --end c --limit 1", "b:1"),
        ("--limit 2", "a b"),
        ("--limit 0", ""),
        ("--start c --end a", ""),
        ("--key-format hex --prefix 63", "c"),
    ] {
        let listed = if flags.contains("hex") { "63" } else { keys };
        assert_eq!(sandbox.ok(&format!("hashkv keys s {flags} | xargs")).trim(), listed);
        let dumped = sandbox.ok(&format!("hashkv dump s -n '' -f csv {flags} | tail -n +2 | cut -d, -f1 | xargs"));
        assert_eq!(dumped.trim(), keys, "{flags}");
    }
    assert_eq!(sandbox.ok("hashkv keys s --unsorted --start b --end b:2 | sort | xargs"), "b b:1\n");
    assert_eq!(sandbox.ok("hashkv dump s -f csv --start c --limit 2"), "key,value,namespace\nc,5,\nz,7,n\n");
    assert_eq!(sandbox.ok("hashkv dump s --prefix c"), "{\"key\":\"c\",\"value\":\"5\"}\n");
}

#[test]
fn several_keys_are_read_and_deleted_even_if_one_is_absent() {
    let sandbox = sandbox_with_keys();
    assert_eq!(sandbox.ok("hashkv get s c a; hashkv get s a b --null"), "5\n1\n1\x002\0");
    let run = sandbox.run("hashkv get s a typo c");
    assert!(run.status == 1 && run.stdout == "1\n\n5\n" && run.stderr.contains("\"typo\""), "{run:?}");
    assert_eq!(
        sandbox.ok("hashkv delete s c --dry-run; hashkv delete s a b a"),
        "would delete 1 key\ndeleted 2 keys\n"
    );
    sandbox.expect_stderr("hashkv delete s a c", 1, &["no key \"a\""]);
    assert_eq!(sandbox.pairs("s"), ["b:1=3", "b:2=4"]);
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it needs Linux's script(1)")]
fn bulk_deletes_report_a_count_ask_first_and_support_dry_run() {
    for (command, count, left) in [
        ("delete s --prefix b:", "2 keys", "a b c b:3 z"),
        ("delete s --prefix b -n n", "1 key", "a b b:1 b:2 c z"),
        ("clear s", "5 keys", "b:3 z"),
        ("clear s -n n", "2 keys", "a b b:1 b:2 c"),
        ("drop s -n n", "2 keys", "a b b:1 b:2 c"),
    ] {
        let sandbox = sandbox_with_keys();
        let before = sandbox.contents("s");
        let writer = sandbox.open("s", "");
        let plan = sandbox.ok(&format!("hashkv {command} --dry-run"));
        assert!(plan.starts_with("would ") && plan.contains(count), "{plan}");
        drop(writer);
        let answer = |word| {
            sandbox.run(&format!("echo {word} | script --quiet --return --command 'hashkv {command}' /dev/null"))
        };
        let declined = answer("n");
        assert!(
            declined.status == 1 && declined.stdout.contains(count) && declined.stdout.contains("[y/N]"),
            "{declined:?}"
        );
        assert_eq!(sandbox.contents("s"), before);

        assert_eq!(answer("y").status, 0);
        let after = sandbox.contents("s");
        let keys: Vec<_> = after.values().flat_map(|entries| entries.keys().cloned()).collect();
        assert_eq!(keys.join(&b' '), left.as_bytes());
        assert_eq!(after.contains_key("n"), !command.starts_with("drop"));
    }
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it needs Linux's script(1)")]
fn there_is_no_prompt_without_a_terminal_or_with_the_yes_flag() {
    let sandbox = sandbox_with_keys();
    assert_eq!(sandbox.ok("hashkv rm s --prefix b:"), "deleted 2 keys with the prefix \"b:\"\n");
    assert!(sandbox.ok("script --quiet --return --command 'hashkv clear s --yes' /dev/null").starts_with("deleted 3"));
}

#[test]
fn a_mistyped_command_deletes_nothing() {
    let sandbox = sandbox_with_keys();
    let before = sandbox.contents("s");
    for command in ["clear s", "drop s", "delete s --prefix a", "expire s a 1s"] {
        sandbox.expect_stderr(&format!("hashkv {command} -n typo"), 1, &["no namespace \"typo\""]);
    }
    sandbox.expect_stderr("hashkv delete s --prefix ''", 2, &["hashkv clear"]);
    sandbox.expect_stderr("hashkv drop s -n ''", 2, &["hashkv clear"]);
    for command in ["drop s", "delete s", "delete s a --prefix b", "expire s a", "expire s a 0", "clear typo"] {
        sandbox.expect_stderr(&format!("hashkv {command}"), 2, &[]);
    }
    assert_eq!(sandbox.contents("s"), before);
}

#[test]
fn expire_sets_and_removes_a_deadline() {
    let sandbox = sandbox_with_keys();
    let entry = || sandbox.contents("s")["n"][&b"z"[..]].clone();
    let start = SystemTime::now();
    sandbox.ok("hashkv expire s z 30d -n n");
    let ttl = entry().1.unwrap().duration_since(start).unwrap();
    assert!(ttl.abs_diff(Duration::from_secs(30 * 86_400)) < Duration::from_secs(3_600), "{ttl:?}");
    sandbox.ok("hashkv expire s z never -n n");
    assert_eq!(entry(), (b"7".to_vec(), None));
    sandbox.expect_stderr("hashkv expire s z 1h", 1, &["no key"]);
}

#[test]
fn command_aliases_work() {
    let script = "hashkv set s a 1; hashkv set s b 2; hashkv rm s a; hashkv export s | hashkv import t
                  hashkv ls t; hashkv info t";
    assert!(Sandbox::new().ok(script).contains("1 key\nb\nkeys       1\n"));
}

#[test]
fn a_dash_is_never_taken_for_a_folder() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s k v");
    for command in [
        "backup s -",
        "backup - b",
        "repair s -",
        "repair - r",
        "restore s -",
        "restore - s",
        "verify -",
        "put - k v",
        "load -",
        "dump -",
        "bench -",
        "manual-pages -",
    ] {
        sandbox.expect_stderr(&format!("hashkv {command}"), 2, &["must be a folder", "./-"]);
    }
    assert_eq!(sandbox.ok("ls -A"), "s\n");
    assert_eq!(sandbox.ok("hashkv backup s ./- > /dev/null; hashkv get ./- k"), "v");
}
