//! `load` builds a new store in a staging folder and renames it. For an existing store, it first spools the rows to a
//! temporary file. Both ways must give the same result.

use crate::sandbox::Sandbox;

/// A script that starts a load from a pipe and writes many rows to it. The pipe stays open on descriptor 3.
const START_PARTIAL_LOAD: &str = "mkfifo pipe; hashkv load s pipe > said 2>&1 & exec 3> pipe; load=$!
    (echo key,value,namespace; seq -f %.0f,v, 100000) >&3; test ! -e s; ls -d .hashkv-load-* > /dev/null";

#[test]
fn a_new_store_and_an_existing_one_get_the_same_rows_and_messages() {
    let sandbox = Sandbox::new();
    let long = "61".repeat(3 << 20);
    let rows = format!(
        "key,value,namespace,expires_at_ms,escapes\na,1,,,\na,2,,,\nb,1,x,9999999999999,\nb,2,x,1,\nbad\n\
         ,,empty,,key:absent\nlong,1,x,,\nlong,{long},x,,value:hex\nlate,{long},x,1,value:hex\n\
         long,{long}zz,never,,value:hex\na,3,,,\n"
    );
    sandbox.write("t", rows);
    sandbox.ok("mkdir empty; hashkv put old a 0");
    let [new, empty, old] = ["new", "empty", "old"].map(|store| {
        let run = sandbox.run(&format!("hashkv load {store} t --skip-bad-rows && hashkv verify {store} > /dev/null"));
        ((run.status, run.stdout, run.stderr), sandbox.contents(store))
    });
    let summary = "loaded 6 rows, skipped 2 bad rows, left out 2 rows that had expired; the store holds 3 keys\n";
    assert_eq!((new.0.0, &*new.0.1), (0, summary));
    assert!(new.0.2.contains("3 rows repeated") && new.1.keys().eq(["", "empty", "x"]), "{:?}", new.0);
    assert!(new == empty && new == old);
    assert_eq!(sandbox.ok("ls -A | xargs; stat -c %a new old | uniq | wc -l"), "empty new old t\n1\n");
}

#[test]
fn a_late_bad_row_or_a_signal_leaves_nothing() {
    for (ending, status) in [("echo bad >&3; exec 3>&-", 2), ("kill $load; kill -HUP $load || true", 128)] {
        let sandbox = Sandbox::new();
        assert!(sandbox.run(&format!("{START_PARTIAL_LOAD}; {ending}; wait $load")).status >= status);
        assert_eq!(sandbox.ok("grep -c 'nothing was loaded' said; ls -A | xargs"), "1\npipe said\n");
    }
}

#[test]
fn a_load_removes_the_staging_folder_of_a_killed_load_but_not_of_a_running_one() {
    let beside = "echo a,1 | hashkv load other --no-header > /dev/null; ls -A | grep -c hashkv-load || true";
    assert_eq!(
        Sandbox::new().ok(&format!("{START_PARTIAL_LOAD}; {beside}; kill -9 $load; wait $load || true; {beside}")),
        "1\n0\n"
    );
}

#[test]
fn a_store_that_is_created_during_the_load_keeps_its_keys_and_gets_the_rows() {
    let sandbox = Sandbox::new();
    let rest = "printf 'long,%09000000d,x\\n1,again,\\n' 0 >&3; exec 3>&-; wait $load";
    sandbox.ok(&format!("{START_PARTIAL_LOAD}; hashkv put s mine 1; hashkv put s 2 old; {rest}"));
    let said = sandbox.ok("cat said");
    assert!(said.contains("loaded 100,002 rows; the store holds 100,002 keys") && said.contains("1 row repeated"));
    let found = sandbox.ok("hashkv get s mine 1 2; hashkv get s long -n x | wc -c; ls -A | xargs");
    assert_eq!(found, "1\nagain\nv\n9000000\npipe s said\n");
}

#[test]
fn a_new_store_does_not_keep_the_garbage_from_duplicate_keys() {
    let size =
        Sandbox::new().ok("seq -f k,%0100.0f 100000 | hashkv load s --no-header > /dev/null; cat s/*.log | wc -c");
    assert!(size.trim().parse::<u64>().unwrap() < 1 << 20, "{size}");
}
