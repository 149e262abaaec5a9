//! The messages and exit status of `load` when it loads none or only a part of its input.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use crate::sandbox::{Sandbox, loaded, random_bytes, refused};

#[test]
fn an_input_without_rows_gives_a_warning() {
    for input in ["", r"\n \n", r"\xef\xbb\xbf", r"key,value\n", r"VERSION=3\nHEADER=END\nDATA=END\n"] {
        Sandbox::new().expect_stderr(&format!("printf '{input}' | hashkv load s"), 0, &["no rows"]);
    }
}

#[test]
fn skipping_every_row_is_a_failure() {
    for file in ["key,value\na\nb\n", "{\"id\":1}\n{\"id\":2}\n", "VERSION=3\nHEADER=END\n 6\n 1\n 7\n 2\nDATA=END\n"] {
        refused(file, "--skip-bad-rows", &["every row is bad", "2 rows"]);
    }
}

#[test]
fn duplicate_keys_in_the_input_are_counted_regardless_of_existing_keys() {
    let sandbox = Sandbox::new();
    let rows = "echo key,value; seq -f %.0f,a 200000; seq -f %.0f,b 1234; seq -f 7,%.0f 100000";
    sandbox.expect_stderr(&format!("hashkv put s 1 old; ({rows}) | hashkv load s"), 0, &["101,234 rows repeated"]);

    sandbox.write("dump", "key,value,namespace,expires_at_ms\n1,a,,\n1,b,x,\n1,c,x,9999999999999\n1,d,,1\n");
    sandbox.expect_stderr("hashkv load s dump", 0, &["hashkv: 1 row repeated"]);
    assert_eq!(sandbox.run("hashkv dump s | hashkv load s").stderr, "");
}

#[test]
fn an_object_past_the_limit_of_fields_is_refused_in_little_memory() {
    let object = |fields: usize| format!("{{\"key\":1,\"value\":2{}}}\n", ",\"\":0".repeat(fields - 2));
    assert_eq!(loaded(object(1_000_000), ""), ["1=2"]);
    let sandbox = Sandbox::new();
    sandbox.write("wide", object(10_000_000));
    sandbox.expect_stderr("ulimit -v 300000; hashkv load s wide", 2, &["line 1", "1,000,000 fields"]);
}

#[test]
fn the_error_for_a_binary_file_names_its_format() {
    let sandbox = Sandbox::new();
    sandbox.write("t.csv", "key,value\na,1\n");
    sandbox.write("empty.zip", [&b"PK\x05\x06"[..], &[0; 18]].concat());
    sandbox.write("book.xlsx", [&b"PK\x03\x04"[..], &random_bytes(99)].concat());
    sandbox.write("shop.db", [&b"SQLite format 3\0"[..], &random_bytes(99)].concat());
    sandbox.write("other", [&[0; 8][..], b"\xff"].concat());
    sandbox.ok("tar cf t.tar t.csv; gzip -k t.tar; hashkv put s k v; hashkv dump s -f mdb | mdb_load -n t.mdb");
    for (file, name) in [
        ("empty.zip", "ZIP"),
        ("book.xlsx", "xlsx"),
        ("shop.db", "SQLite"),
        ("t.tar", "tar archive"),
        ("t.tar.gz", "tar archive"),
        ("t.mdb", "mdb_dump"),
        ("other", "binary"),
    ] {
        let run = sandbox.run(&format!("hashkv load new < {file}"));
        assert!(run.status == 2 && run.stderr.contains(name) && !run.stderr.contains("--encoding"), "{run:?}");
    }
}

/// Sends `signal` to a load once `is_ready` returns true. Returns the load's standard error.
fn interrupt(sandbox: &Sandbox, arguments: &[&str], signal: i32, is_ready: impl Fn() -> bool) -> String {
    let mut load = Command::new(env!("CARGO_BIN_EXE_hashkv"));
    load.arg("load").args(arguments).current_dir(sandbox.path("")).stderr(Stdio::piped());
    // SAFETY: `signal` is async-signal-safe. A test run in the background would have SIGINT ignored.
    unsafe {
        std::os::unix::process::CommandExt::pre_exec(&mut load, move || {
            libc::signal(signal, libc::SIG_DFL);
            Ok(())
        })
    };
    let mut load = load.spawn().unwrap();
    while !is_ready() {
        assert_eq!(load.try_wait().unwrap(), None);
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    sandbox.ok(&format!("kill -{signal} {}", load.id()));
    let output = load.wait_with_output().unwrap();
    assert_eq!(output.status.signal(), Some(signal));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_load_that_is_interrupted_while_it_reads_says_that_nothing_was_loaded() {
    for signal in [libc::SIGINT, libc::SIGTERM] {
        let sandbox = Sandbox::new();
        sandbox.ok("mkfifo pipe");
        // Opening a pipe waits for its reader.
        let writer = std::cell::OnceCell::new();
        let is_reading = || writer.set(std::fs::File::create(sandbox.path("pipe")).unwrap()).is_ok();
        assert!(interrupt(&sandbox, &["s", "pipe"], signal, is_reading).contains("interrupted (nothing was loaded)"));
        assert!(!sandbox.path("s").exists());
    }
}

#[test]
fn a_load_that_is_interrupted_while_it_writes_says_that_it_is_partial() {
    let sandbox = Sandbox::new();
    // Each new namespace is a synced commit, so this would go on for minutes.
    sandbox.ok("hashkv put s k v; (echo key,value,namespace; seq -f %.0f,v, 20000; seq -f k,v,%.0f 300000) > t.csv");
    let has_begun = || sandbox.run("hashkv get s k -n 1").status == 0;
    let said = interrupt(&sandbox, &["s", "t.csv", "-o", "sync=always"], libc::SIGINT, has_begun);
    let (_, rest) = said.split_once("the load is partial, with at least ").unwrap();
    let rows: usize = rest.split(' ').next().unwrap().parse().unwrap();
    assert!(rows > 0);
    sandbox.ok(&format!("hashkv get s {}", rows.min(20_000)));
}
