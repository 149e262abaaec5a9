use hashkv::{Reader, Writer};

use crate::sandbox::{Contents, Sandbox, random_bytes};

/// Creates the store `s`, with many segments and a blob, and its backup `b`. Then writes one more key to `s`.
fn backed_up() -> (Sandbox, Contents) {
    let sandbox = Sandbox::new();
    let db = sandbox.open("s", "segment_size=4KiB,auto_compact=false");
    for number in 0..200_u32 {
        db.namespace(["", "n"][number as usize % 2]).unwrap().put(&number.to_be_bytes(), &random_bytes(200)).unwrap();
    }
    db.put(b"long", &random_bytes(9 << 20)).unwrap();
    db.backup(sandbox.path("linked")).unwrap();
    db.put(b"later", b"write").unwrap();
    db.close().unwrap();
    sandbox.ok("cp -r linked b; rm -r linked");
    let saved = sandbox.contents("b");
    (sandbox, saved)
}

const FLIP: &str = "flip() { printf damage | dd of=$1 bs=1 seek=$2 conv=notrunc status=none; }";

#[test]
fn restore_replaces_a_changed_damaged_or_missing_store() {
    let (sandbox, saved) = backed_up();
    let backup_sums = sandbox.ok("cksum b/*");
    for change in [
        "true",
        "rm -r t",
        "rm t/*",
        "rm -r t; hashkv put t other store",
        "hashkv clear t; hashkv compact t",
        "rm t/hashkv.manifest",
        "flip t/hashkv.manifest 70",
        "flip t/hashkv.manifest 0",
        "for log in t/*.log; do flip $log 500; done",
        "flip t/*.blob 5000",
        "rm t/*.log",
    ] {
        let report = sandbox.ok(&format!("{FLIP}; rm -rf t; cp -r s t; {change}; hashkv restore b t"));
        assert!(report.contains("restored 201 keys"), "{change}: {report}");
        assert!(sandbox.contents("t") == saved, "{change}");
        assert_eq!(sandbox.ok("ls t/*.log | wc -l; find t -type f -links +1"), sandbox.ok("ls b/*.log | wc -l"));
        sandbox.ok("hashkv verify t; hashkv put t k v; hashkv compact t; hashkv get t k; hashkv verify t");
    }
    assert_eq!(sandbox.ok("cksum b/*"), backup_sums);
    sandbox.ok("hashkv restore b s; hashkv put s k v; hashkv backup s b; hashkv get b k");
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it needs Linux's script(1)")]
fn a_failed_declined_or_dry_run_restore_changes_nothing() {
    let (sandbox, _) = backed_up();
    sandbox.ok(&format!("{FLIP}; cp -r b bad; flip bad/*.blob 5000; mkdir papers; touch papers/mine"));
    let before = sandbox.contents("s");
    let plan = sandbox.ok("hashkv restore b new --dry-run; hashkv restore b s --dry-run");
    assert_eq!(plan, "would restore 201 keys to \"new\"\nwould restore 201 keys to \"s\", in place of 202 keys\n");
    sandbox.expect_stderr("echo no | script --quiet --return --command 'hashkv restore b s' /dev/null", 1, &[]);
    sandbox.expect_stderr("hashkv restore bad s", 2, &["is damaged", ".blob"]);
    sandbox.expect_stderr("hashkv restore typo s", 2, &["no store"]);
    sandbox.expect_stderr("hashkv restore s s", 2, &["itself"]);
    sandbox.expect_stderr("hashkv restore b papers", 2, &["other files"]);
    sandbox.expect_stderr("trap '' XFSZ; ulimit -f 1024; hashkv restore b s", 2, &["too large"]);
    let writer = sandbox.open("s", "shared=true");
    sandbox.expect_stderr("hashkv restore b s", 2, &["open for writing"]);
    drop(writer);
    assert!(sandbox.contents("s") == before && !sandbox.path("new").exists());
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it needs strace")]
fn a_kill_at_any_rename_leaves_the_old_store_or_the_new_one() {
    let sandbox = Sandbox::new();
    sandbox.write("rows", format!("key,value\na,{0}\nb,{0}\n", "x".repeat(3_000)));
    sandbox.ok("hashkv put s k old; hashkv backup s behind; hashkv put other k 1; cp -r s ahead
                hashkv load s rows -o segment_size=4KiB; hashkv backup s b; hashkv load ahead rows; hashkv put ahead k new");
    let new = sandbox.contents("b");
    for target in ["behind", "ahead", "other"] {
        let old = sandbox.contents(target);
        for (calls, number) in
            ["/^rename", "/^unlink"].into_iter().flat_map(|calls| (1..9).map(move |number| (calls, number)))
        {
            let kill = format!("strace -o /dev/null -e inject={calls}:signal=KILL:when={number}");
            let status = sandbox.ok(&format!("rm -rf t; cp -r {target} t; {kill} hashkv restore b t >&2 || echo $?"));
            assert!(status == "137\n" || (status.is_empty() && number > 1), "{status}");
            let found = sandbox.contents("t");
            assert!(found == old || found == new, "{target} {calls} {number}");
            sandbox.ok("hashkv verify t; hashkv compact t");
            assert!(sandbox.contents("t") == found, "{target} {calls} {number}");
        }
    }
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it needs strace")]
fn killed_restores_do_not_fill_the_disk() {
    let (sandbox, _) = backed_up();
    let old = sandbox.contents("s");
    let segments_after_a_kill = || {
        let kill = "strace -o /dev/null -e inject=/^rename:signal=KILL:when=8";
        assert_eq!(sandbox.ok(&format!("{kill} hashkv restore b s --yes >&2 || echo $?")), "137\n");
        sandbox.ok("ls s/*.log | wc -l")
    };
    assert_eq!(segments_after_a_kill(), segments_after_a_kill());
    assert!(sandbox.contents("s") == old);
}

#[test]
fn an_open_reader_switches_to_the_restored_store() {
    let (sandbox, _) = backed_up();
    let reader = sandbox.open("s", "read_only=true");
    assert!(reader.contains(b"later").unwrap());
    sandbox.ok("hashkv restore b s");
    assert!(!reader.contains(b"later").unwrap() && reader.contains(b"long").unwrap());

    sandbox.ok("hashkv put other long 1; hashkv restore other s");
    let answer = reader.get(b"long");
    assert!(answer.as_ref().map_or(true, |value| value.as_deref() == Some(b"1")), "it read a store that is gone");
}
