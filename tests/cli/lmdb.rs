//! Importing from LMDB and exporting to it, using its own `mdb_dump` and `mdb_load`.

use hashkv::Writer;

use crate::sandbox::{Sandbox, loaded, random_bytes, refused};

const HEADER: &str = "VERSION=3\nformat=bytevalue\ntype=btree\nHEADER=END\n";

#[test]
fn a_store_moves_to_lmdb_and_back() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("original", "");
    for length in 1..=511 {
        db.put(&random_bytes(length), &random_bytes(length - 1)).unwrap();
    }
    db.put(b"long", &random_bytes(9 << 20)).unwrap();
    db.close().unwrap();
    sandbox.ok("mkdir lmdb; hashkv dump original -f mdb | mdb_load lmdb; mdb_dump lmdb | hashkv load copy");
    assert!(sandbox.contents("copy") == sandbox.contents("original"));
}

#[test]
fn namespaces_are_named_databases() {
    let sandbox = Sandbox::new();
    sandbox.ok("for name in a 'b c' empty; do hashkv put s k \"$name\" -n \"$name\"; done");
    sandbox.ok("hashkv delete s k -n empty; mkdir lmdb; hashkv dump s -f mdb | mdb_load lmdb");
    assert_eq!(sandbox.ok("mdb_dump -l lmdb"), "a\nb c\nempty\n");
    sandbox.ok("mdb_dump -a lmdb | hashkv load copy");
    assert_eq!(sandbox.contents("copy"), sandbox.contents("s"));
}

#[test]
fn the_print_format_is_read() {
    let sandbox = Sandbox::new();
    let mut value = random_bytes(1 << 20);
    value.retain(|&byte| byte != b'\\');
    sandbox.write("value", value);
    sandbox.ok("hashkv put s ' a é' < value; mkdir lmdb; hashkv dump s -f mdb | mdb_load lmdb");
    sandbox.ok("mdb_dump -p lmdb | hashkv load copy; hashkv get copy ' a é' | cmp - value");

    let header = HEADER.replace("bytevalue", "print");
    assert_eq!(loaded(format!("{header} a\\\\b\n \\41\nDATA=END\n"), ""), ["a\\b=A"]);
    refused(format!("{header} a\\b\n x\nDATA=END\n"), "", &["line 5", "without -p"]);
    refused(format!("{header} a \n x \nDATA=END \n"), "", &["line 7", "spaces were added"]);
}

#[test]
fn what_lmdb_cannot_hold_is_refused_before_any_output() {
    let long_key = format!("{} v", "k".repeat(512));
    for (put, phrase) in [("'' v", "1 to 511"), (&long_key, "1 to 511"), ("a v", "both"), ("k v -n $'x\\n'", "name")] {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("hashkv put s k v -n a; hashkv put s {put}"));
        sandbox.expect_stderr("hashkv dump s -f mdb > out", 2, &[phrase]);
        assert_eq!(sandbox.ok("cat out"), "");
    }
    Sandbox::new().expect_stderr("hashkv put s k v -t 1h; hashkv dump s -f mdb", 0, &["deadline of 1 key"]);
}

#[test]
fn a_dump_loads_the_same_after_an_editor_changes_its_whitespace() {
    let clean = format!("{HEADER} 61\n 31\n 62\n \nDATA=END\n");
    for (old, new) in [("\n", "\r\n"), ("\n", "\r"), ("\n", " \n"), (" \n", "\n"), ("END\n", "END\n\n")] {
        assert_eq!(loaded(clean.replace(old, new), ""), ["a=1", "b="]);
    }
}

#[test]
fn a_broken_dump_is_refused() {
    for (data, line, phrase) in [
        (" 61\n 62\n", "line 7", "cut short"),
        (" 61\nDATA=END\n", "line 6", "expected the value"),
        (" 6\n 62\nDATA=END\n", "line 5", "the key is not hex"),
        (" 61\n 6g\nDATA=END\n", "line 6", "the value is not hex"),
    ] {
        refused(format!("{HEADER}{data}"), "", &[line, phrase]);
    }
    refused(HEADER.replace('3', "4"), "", &["VERSION=4"]);
}

#[test]
fn a_key_with_several_values_is_reported() {
    let dump = HEADER.replace("type", "dupsort=1\ntype") + " 61\n 31\n 61\n 32\nDATA=END\n";
    refused(&dump, "", &["line 8", "several values"]);
    assert_eq!(loaded(dump.replace('\n', "\r\n"), "--skip-bad-rows"), ["a=1"]);
}

/// For each of `values`, creates an LMDB database in which the key `k` has that value, and runs `then`.
fn with_lmdb(values: &[&[u8]], then: impl Fn(&Sandbox)) {
    for value in values {
        let sandbox = Sandbox::new();
        sandbox.write("value", value);
        sandbox.ok("hashkv put s k < value; hashkv dump s -f mdb | mdb_load -n lmdb");
        then(&sandbox);
    }
}

#[test]
fn a_backslash_in_the_print_format_is_loaded_exactly_or_refused() {
    with_lmdb(
        &[br"a\\b", br"a\41", br"C:\2024", br"C:\DATA", br"C:\data", br"a\bc", br"dir\01.txt", br"end\"],
        |sandbox| match sandbox.run("mdb_dump -n -p lmdb | hashkv load copy") {
            run if run.status == 0 => assert_eq!(sandbox.contents("copy"), sandbox.contents("s")),
            run => assert!(run.status == 2 && run.stderr.contains("without -p"), "{run:?}"),
        },
    );
    with_lmdb(&["Zoë\tsaid\n".as_bytes(), b"text\0", b"\x07\0\0\0", b"\xff", b"A\x9c\x01z"], |sandbox| {
        sandbox.ok("mdb_dump -n -p lmdb | hashkv load copy; hashkv get copy k | cmp - value");
    });
    let dump = HEADER.replace("bytevalue", "print\nmaxreaders=126") + " a\\\\b\n x\\01y\nDATA=END\n";
    refused(&dump, "", &["line 6", "--escaped-backslashes"]);
    assert_eq!(loaded(&dump, "--escaped-backslashes"), ["a\\b=x\x01y"]);
}

#[test]
fn the_entries_of_named_databases_are_not_stored_as_values() {
    let sandbox = Sandbox::new();
    sandbox.ok("(echo key,value; seq -f %.0f,v 30000) | hashkv load s -n deep; hashkv put s k v -n small");
    sandbox.ok("hashkv put s k v -n empty; hashkv delete s k -n empty; hashkv put s plain v");
    sandbox.ok("hashkv dump s -f mdb | mdb_load -n lmdb");
    sandbox.expect_stderr("mdb_dump -n lmdb | hashkv load copy", 2, &["named database \"deep\"", "mdb_dump -a"]);
    sandbox.ok("mdb_dump -n -a lmdb | hashkv load copy; mdb_dump -n lmdb | hashkv load copy --skip-bad-rows");
    assert!(sandbox.contents("copy") == sandbox.contents("s"));

    with_lmdb(&[&[0; 48], &[0xff; 48], &random_bytes(48)], |sandbox| {
        sandbox.ok("mdb_dump -n lmdb | hashkv load copy; hashkv get copy k | cmp - value");
    });
}
