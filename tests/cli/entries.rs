use std::time::Duration;

use hashkv::{Reader, Writer};

use crate::sandbox::{Sandbox, random_bytes};

#[test]
fn a_key_is_put_read_and_deleted() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.ok("hashkv put s -7 -0.50; hashkv get s -7; hashkv delete s -7"), "-0.50");
    sandbox.expect_stderr("hashkv get s -7", 1, &["no key \"-7\""]);
    sandbox.expect_stderr("hashkv delete s -7", 1, &["no key"]);
    assert_eq!(sandbox.ok("hashkv put s '' ''; hashkv get s ''"), "");
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it needs strace")]
fn creating_a_store_through_a_symlink_syncs_the_real_parent_folder_if_supported() {
    let sandbox = Sandbox::new();
    let put = |error| format!("strace -y -e trace=fsync -e inject=fsync:error={error}:when=1 hashkv put link k v");
    sandbox.ok("mkdir -p volume/empty; ln -s volume/empty link");
    sandbox.expect_stderr(&put("EIO"), 2, &["Input/output error"]);
    sandbox.expect_stderr(&put("EINVAL"), 0, &["/volume>)"]);
    assert_eq!(sandbox.ok("hashkv get volume/empty k"), "v");
}

#[test]
fn namespaces_are_separate_and_only_put_creates_one() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s k plain; hashkv put s k named -n a");
    assert_eq!(sandbox.ok("hashkv get s k; hashkv get s k -n a"), "plainnamed");
    for (command, status) in [("get s k", 1), ("delete s k", 1), ("keys s", 0), ("dump s", 2)] {
        sandbox.expect_stderr(&format!("hashkv {command} -n typo"), status, &["no namespace \"typo\""]);
    }
    assert_eq!(sandbox.open("s", "").namespaces().unwrap(), ["a"]);
    sandbox.expect_stderr("hashkv delete s k; hashkv keys s", 0, &["default namespace is empty"]);
}

#[test]
fn a_ttl_is_set_on_short_and_streamed_values() {
    let sandbox = Sandbox::new();
    sandbox.write("long", random_bytes(2 << 20));
    sandbox.ok("hashkv put s short v --ttl 10h; hashkv put s long --ttl 10h < long");
    assert_eq!(sandbox.ok("hashkv keys s --long"), "   2097152   10.0h  long\n         1   10.0h  short\n");
    let ttl = sandbox.open("s", "").ttl(b"long").unwrap().flatten().unwrap();
    assert!(ttl <= Duration::from_secs(36_000));
}

#[test]
fn binary_keys_and_values_round_trip_in_every_encoding() {
    let sandbox = Sandbox::new();
    sandbox.write("key", b"\0\xff\n");
    sandbox.write("value", random_bytes((3 << 20) + 1));
    sandbox.ok("hashkv put s --key-file key --file value; hashkv get s 00FF0a -k hex | cmp - value");
    sandbox.ok("base64 value | hashkv put s b -v base64; hashkv get s Yg -k base64 | cmp - value");
    sandbox.ok("hashkv get s b -v base64 | base64 -d | cmp - value");
    sandbox.ok("hashkv get s b -v hex | hashkv put s h -v hex; hashkv get s h | cmp - value");
    assert_eq!(sandbox.ok(r"hashkv put s $'\xfe' x; hashkv keys s -k hex"), "00ff0a\n62\n68\nfe\n");
}

#[test]
fn a_refused_put_creates_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("key", [b'k'; 65_536]);
    for (arguments, phrase) in [
        ("abc v -k hex", "the key is not hex"),
        ("k '!' -v base64", "the value is not base64"),
        ("k v --ttl 0", "above zero"),
        ("k v --ttl soon", "soon"),
        ("k v --ttl 400000d", "1,000 years"),
        ("k --file nowhere", "nowhere"),
        ("k --file .", "folder"),
        ("key v --key-file", "65,535"),
        ("- --key-file", "both"),
        ("k v -o sink=always", "sync"),
    ] {
        sandbox.expect_stderr(&format!("hashkv put s {arguments}"), 2, &[phrase]);
    }
    assert!(!sandbox.path("s").exists());
}

#[test]
fn keys_are_listed_one_to_a_line() {
    let sandbox = Sandbox::new();
    sandbox.ok(r#"for key in b 'a\n' $'a\n' aé; do hashkv put s "$key" v; done"#);
    assert_eq!(sandbox.ok("hashkv keys s"), "a\\n\na\\\\n\naé\nb\n");
    assert_eq!(sandbox.ok("hashkv keys s --prefix a --null"), "a\n\0a\\n\0aé\0");
    assert_eq!(sandbox.ok("hashkv keys s --prefix b --unsorted"), "b\n");
}

#[test]
fn only_put_and_load_create_a_store() {
    let sandbox = Sandbox::new();
    for command in ["get s k", "delete s k", "keys s", "dump s", "stats s", "compact s", "backup s t"] {
        sandbox.expect_stderr(&format!("hashkv {command} -o create=true"), 2, &["no store"]);
    }
    sandbox.expect_stderr("hashkv verify s", 2, &["no store"]);
    sandbox.expect_stderr("hashkv repair s t", 2, &["no store"]);
    sandbox.expect_stderr("hashkv load s -o create=false", 2, &["no store"]);
    assert_eq!(sandbox.ok("ls -A"), "");
}

#[test]
fn reading_commands_work_beside_a_writer() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("s", "");
    db.put(b"k", b"v").unwrap();
    assert_eq!(sandbox.ok("hashkv get s k; hashkv keys s; hashkv dump s -f csv"), "vk\nkey,value\nk,v\n");
    sandbox.ok("hashkv stats s; hashkv verify s; hashkv backup s copy");
    assert_eq!(sandbox.pairs("copy"), ["k=v"]);
    sandbox.expect_stderr("hashkv put s k w", 2, &["open for writing"]);
}

#[test]
fn writing_commands_work_beside_a_shared_writer() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("s", "shared=true");
    db.put(b"a", b"1").unwrap();
    sandbox.ok(r"printf 'key,value\nb,2\n' | hashkv load s -o shared=true; hashkv delete s a -o shared=true");
    assert_eq!(db.get_many(&[b"a", b"b"]).unwrap(), [None, Some(b"2".to_vec())]);
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it needs /dev/full")]
fn a_closed_output_pipe_is_not_an_error_but_a_full_disk_is() {
    let sandbox = Sandbox::new();
    sandbox.ok("(echo key,value; seq -f %.0f,v 50000) | hashkv load s; seq 100000 | hashkv put s long");
    for command in ["keys s", "get s long", "dump s", "dump s -f csv", "dump s -f mdb"] {
        let run = sandbox.run(&format!("hashkv {command} | head -c 1"));
        assert_eq!((run.status, run.stdout.len(), run.stderr.as_str()), (0, 1, ""), "{command}");
        sandbox.expect_stderr(&format!("hashkv {command} > /dev/full"), 2, &["cannot write the output"]);
    }
}
