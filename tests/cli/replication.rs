//! `replicate`, and `restore` from a replica.

use std::fs;
use std::time::Duration;

use hashkv::{Batch, Reader, Writer};

use crate::replica::{SMALL_FILES, eventually, moment, seeded_random, write_randomly};
use crate::sandbox::{Sandbox, random_bytes};

fn every_moment_is_restored_exactly(options: &str) {
    let sandbox = Sandbox::new();
    let mut random = seeded_random();
    let db = sandbox.open("s", &format!("{SMALL_FILES},{options}"));
    write_randomly(&db, &mut random, 300);
    let mut replicator = sandbox.start("replicate s r");
    sandbox.wait_for_no_lag("s");
    let mut moments = Vec::new();
    for round in 0..12 {
        write_randomly(&db, &mut random, 150);
        moments.push((sandbox.contents("s"), moment()));
        if round % 4 == 1 {
            db.compact().unwrap();
        }
        if round == 7 {
            // A restart must not need a new base, so no file may go while no replicator asks for it.
            db.pause_compaction().unwrap();
            sandbox.wait_for_no_lag("s");
            drop(replicator);
            db.put(b"while it was down", b"").unwrap();
            db.sync().unwrap();
            replicator = sandbox.start("replicate s r");
            sandbox.wait_for_no_lag("s");
            db.resume_compaction().unwrap();
        }
    }
    sandbox.wait_for_no_lag("s");
    assert_eq!(replicator.messages(), "");
    assert!(sandbox.restored("") == sandbox.contents("s"));
    for (round, (contents, at)) in moments.iter().enumerate() {
        assert!(sandbox.restored(&format!("--at {at}")) == *contents, "round {round}");
    }
    let restored = sandbox.open("restored", "");
    let records = restored.namespace("records").unwrap();
    let count = records.count().unwrap();
    records.insert_record(b"a new id", None).unwrap();
    assert_eq!(records.count().unwrap(), count + 1);
}

#[test]
fn every_moment_of_a_plain_store_is_restored_exactly() {
    every_moment_is_restored_exactly("");
}

#[test]
fn every_moment_is_restored_exactly_with_other_options() {
    every_moment_is_restored_exactly("compression=zstd,shared=true,ordered=true,keep_changes=1h,mmap=false");
}

#[test]
fn a_cache_a_long_commit_and_saved_options_are_replicated() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("s", "max_size=32MiB,file_mode=600");
    let _replicator = sandbox.start("replicate s r");
    sandbox.wait_for_no_lag("s");
    let before = moment();
    let mut batch = Batch::new();
    (0..200_u8).for_each(|key| batch.put(&[key], &[key; 100_000]).unwrap());
    db.write(&batch).unwrap();
    db.sync().unwrap();
    sandbox.wait_for_no_lag("s");
    assert!(sandbox.restored("") == sandbox.contents("s"));
    sandbox.ok("cp -r r cut; rm $(find cut/log -type f | sort | tail -n 1); hashkv restore cut partial");
    // A standby that is promoted in the middle of a commit has bytes that its first write erases.
    let follower = sandbox.start("restore cut partial --follow");
    eventually("a part of the commit", || sandbox.ok("find partial -name '*.log' | wc -l") != "1\n");
    drop(follower);
    sandbox.start("replicate partial cut").wait_for_message("has a whole copy");
    assert!(sandbox.pairs("partial").is_empty() && sandbox.restored(&format!("--at {before}"))[""].is_empty());

    (0..200_u8).for_each(|key| db.put(&[key, key], &[key; 100_000]).unwrap());
    db.save_options().unwrap();
    db.close().unwrap();
    sandbox.wait_for_no_lag("s");
    eventually("the options", || {
        sandbox.restored("") == sandbox.contents("s") && sandbox.ok("hashkv configure restored") == "max_size=32MiB\n"
    });
    assert!(sandbox.contents("s")[""].len() < 400);
    sandbox.restored(&format!("--at {before}"));
    assert_eq!(sandbox.ok("hashkv configure restored"), "");
    assert_eq!(sandbox.ok("find r restored -type f -perm /077"), "");
}

#[test]
fn files_never_change_and_an_idle_store_sends_nothing() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s a 1");
    let replicator = sandbox.start("replicate s r");
    replicator.wait_for_message("has a whole copy");
    let first = sandbox.replica_files();
    sandbox.ok("hashkv put s b 2");
    sandbox.wait_for_no_lag("s");
    let second = sandbox.replica_files();
    assert!(first.lines().all(|file| second.contains(file)) && second.lines().count() == first.lines().count() + 1);

    drop(replicator);
    let _replicator = sandbox.start("replicate s r");
    let db = sandbox.open("s", "sync_interval=5ms");
    db.sync().unwrap();
    db.close().unwrap();
    // The next commit is shipped by the same loop, so by then it has had its chance to send something needless.
    sandbox.ok("hashkv put s c 3");
    sandbox.wait_for_no_lag("s");
    assert_eq!(sandbox.replica_files().lines().count(), second.lines().count() + 1);
}

#[test]
fn it_goes_on_after_a_restore_and_after_compaction_has_passed_it() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s kept 1");
    let replicator = sandbox.start("replicate s r");
    sandbox.wait_for_no_lag("s");
    let early = moment();
    sandbox.ok("hashkv put s undone 2");
    sandbox.wait_for_no_lag("s");
    let late = moment();
    // The new history reaches exactly the position of the old one.
    replicator.signal("STOP");
    sandbox.ok(&format!("hashkv restore r s --at {early}; hashkv put s better 3"));
    replicator.signal("CONT");
    sandbox.wait_for_no_lag("s");
    sandbox.restored("");
    assert_eq!(sandbox.pairs("restored"), ["better=3", "kept=1"]);
    sandbox.restored(&format!("--at {late}"));
    assert_eq!(sandbox.pairs("restored"), ["kept=1", "undone=2"]);

    drop(replicator);
    sandbox.ok("hashkv put s missed 4");
    let missed = moment();
    sandbox.ok("hashkv delete s kept; hashkv compact s");
    let replicator = sandbox.start("replicate s r");
    replicator.wait_for_message("has a whole copy");
    assert!(sandbox.restored("") == sandbox.contents("s"));
    sandbox.expect_stderr(&format!("hashkv restore r other --at {missed}"), 2, &["missed that part", "moments before"]);
}

#[test]
fn it_waits_out_an_outage_and_refills_an_emptied_target() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s a 1");
    let replicator = sandbox.start("replicate s r");
    replicator.wait_for_message("has a whole copy");
    sandbox.ok("mv r away; hashkv put s b 2");
    replicator.wait_for_message("trying again");
    let status = sandbox.ok("hashkv replica away --store s --format prometheus");
    assert!(status.contains("hashkv_replica_lag_seconds{target=\"away\"} ") && !status.ends_with(" 0\n"), "{status}");
    sandbox.ok("mv -T away r");
    sandbox.wait_for_no_lag("s");
    sandbox.ok("rm -r r/*; hashkv put s c 3");
    sandbox.wait_for_no_lag("s");
    assert!(sandbox.restored("") == sandbox.contents("s"));
}

#[test]
fn keep_removes_only_what_no_kept_moment_needs() {
    let sandbox = Sandbox::new();
    let mut random = seeded_random();
    let db = sandbox.open("s", SMALL_FILES);
    db.namespace("old").unwrap().put(b"blob", &random_bytes(50_000)).unwrap();
    db.sync().unwrap();
    let replicator = sandbox.start("replicate s r --keep 1s");
    sandbox.wait_for_no_lag("s");
    let mut moments = vec![(sandbox.contents("s"), moment())];
    eventually("the first piece to go", || {
        write_randomly(&db, &mut random, 100);
        db.compact().unwrap();
        moments.push((sandbox.contents("s"), moment()));
        moments.len() > 3 && !sandbox.path("r/log/000000000/000000000002").exists()
    });
    sandbox.wait_for_no_lag("s");
    drop(replicator);
    let earliest: f64 = sandbox.ok("ls r/bases | head -n 1 | cut -d - -f 2").trim().parse().unwrap();
    let is_kept = |at: &str| at[1..].parse::<f64>().unwrap() * 1e3 >= earliest;
    assert!(!is_kept(&moments[0].1) && is_kept(&moments[moments.len() - 2].1));
    for (contents, at) in moments {
        if is_kept(&at) {
            assert!(sandbox.restored(&format!("--at {at}")) == contents, "{at}");
        } else {
            sandbox.expect_stderr(
                &format!("hashkv restore r new --at {at}"),
                2,
                &["keeps the moments from 2", " to 2"],
            );
        }
    }
    sandbox.expect_stderr("hashkv restore r new --at 2999-01-01", 2, &["keeps the moments from"]);
}

#[test]
fn a_missing_or_damaged_object_is_named_and_earlier_moments_stay_restorable() {
    let sandbox = Sandbox::new();
    sandbox.write("blob", random_bytes(5 << 20));
    sandbox.ok("hashkv put s a 1");
    let replicator = sandbox.start("replicate s r");
    sandbox.wait_for_no_lag("s");
    let (early, at) = (sandbox.contents("s"), moment());
    for command in ["hashkv put s b < blob", "hashkv put s c 3"] {
        sandbox.ok(command);
        sandbox.wait_for_no_lag("s");
    }
    drop(replicator);
    let latest = sandbox.contents("s");
    for name in sandbox.ok("find r/log r/files -type f -name '000000000002*'").lines() {
        let original = fs::read(sandbox.path(name)).unwrap();
        let flipped = |offset: usize| [&original[..offset], &[!original[offset]], &original[offset + 1..]].concat();
        for broken in [
            None,
            Some(flipped(9)),
            Some(flipped(70)),
            Some(flipped(original.len() - 1)),
            Some(original[..80].to_vec()),
        ] {
            match broken {
                Some(bytes) => sandbox.write(name, bytes),
                None => fs::remove_file(sandbox.path(name)).unwrap(),
            }
            for command in ["hashkv restore r s", "hashkv restore r new", "hashkv restore r new --dry-run"] {
                sandbox.expect_stderr(command, 2, &[name]);
            }
            assert!(sandbox.contents("s") == latest && !sandbox.path("new").exists());
            assert!(sandbox.restored(&format!("--at {at}")) == early);
        }
        sandbox.write(name, original);
    }
    sandbox.ok("rm r/hashkv.replica");
    assert!(sandbox.restored("") == latest);
    sandbox.ok("rm r/files/*/000000000002*");
    sandbox.start("replicate s r --force").wait_for_message("has a whole copy");
    assert!(sandbox.restored("") == latest);
}

#[test]
fn another_store_or_a_replaced_history_cannot_write_to_a_target() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s a 1; hashkv put other a 2; hashkv backup s copy; hashkv put copy b 3; hashkv put s c 4");
    let replicator = sandbox.start("replicate s r");
    replicator.wait_for_message("has a whole copy");
    let files = sandbox.replica_files();
    sandbox.start("replicate copy r").expect_failure("in use by another replicator");
    drop(replicator);
    sandbox.start("replicate other r").expect_failure("replica of another store");
    sandbox.start("replicate s other").expect_failure("holds other files");
    sandbox.start("replicate typo r").expect_failure("no store");
    assert_eq!(sandbox.replica_files(), files);

    sandbox.start("replicate copy r").wait_for_message("has a whole copy");
    sandbox.start("replicate s r").expect_failure("has been taken over");
    assert!(sandbox.restored("") == sandbox.contents("copy"));
    sandbox.start("replicate s r --force").wait_for_message("has a whole copy");
    assert!(sandbox.restored("") == sandbox.contents("s"));
}

#[test]
fn a_change_of_ttl_is_placed_by_when_it_was_committed() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("s", "sync=always");
    db.put(b"key", b"value").unwrap();
    let _replicator = sandbox.start("replicate s r");
    sandbox.wait_for_no_lag("s");
    let (before, at) = (sandbox.contents("s"), moment());
    // The replicator looks at the store 20 times a second, and has looked since the moment if it has shipped a later change.
    db.save_options().unwrap();
    eventually("a second base", || sandbox.ok("ls r/bases | wc -l") == "2\n");
    db.set_ttl(b"key", Some(Duration::from_secs(9_999))).unwrap();
    sandbox.wait_for_no_lag("s");
    assert!(sandbox.restored(&format!("--at {at}")) == before && sandbox.restored("") != before);
}

#[test]
fn restore_says_how_it_read_a_time_and_refuses_what_it_cannot_do() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s a 1; hashkv backup s plain");
    sandbox.start("replicate s r").wait_for_message("has a whole copy");
    let run = sandbox.run("TZ=EST5 hashkv restore r new --at '2020-01-31 09:30'");
    assert_eq!(
        (run.status, &*run.stdout),
        (2, "read --at as 2020-01-31 09:30:00.000 -05:00 (2020-01-31T14:30:00.000Z)\n")
    );
    assert!(sandbox.ok("hashkv restore r new --at now --dry-run").contains("would restore the state of 2"));
    sandbox.expect_stderr("hashkv restore r new --at soon", 2, &["is not a time"]);
    sandbox.expect_stderr("hashkv restore plain new --at now", 2, &["plain backup"]);
    sandbox.expect_stderr("hashkv restore typo new --follow", 2, &["no replica"]);
    sandbox.expect_stderr("hashkv restore gs://bucket new", 2, &["s3://bucket/prefix"]);
    sandbox.expect_stderr("hashkv restore r r", 2, &["other files"]);
    assert!(!sandbox.path("new").exists());
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it needs strace")]
fn a_killed_restore_leaves_the_old_store_or_the_new_one() {
    let sandbox = Sandbox::new();
    let mut random = seeded_random();
    let db = sandbox.open("s", &format!("{SMALL_FILES},auto_compact=false"));
    let replicator = sandbox.start("replicate s r");
    sandbox.wait_for_no_lag("s");
    write_randomly(&db, &mut random, 60);
    let (new, at) = (sandbox.contents("s"), moment());
    write_randomly(&db, &mut random, 60);
    db.close().unwrap();
    sandbox.wait_for_no_lag("s");
    drop(replicator);
    let old = sandbox.contents("s");
    let mut outcomes = Vec::new();
    for (calls, last) in [("/^rename", 2), ("/^unlink", 14), ("/sync", 8)] {
        for number in 1..=last {
            let kill = format!("strace -o /dev/null -e inject={calls}:signal=KILL:when={number}");
            sandbox.ok(&format!(
                "rm -rf t; cp -r s t; {kill} hashkv restore r t --at {at} || test $? = 137; hashkv verify t"
            ));
            let found = sandbox.contents("t");
            assert!(found == old || found == new, "{calls} {number}");
            outcomes.push(found == new);
        }
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}
