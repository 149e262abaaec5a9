//! `load` agrees with GNU's `gzip -t` on which files are valid.

use crate::sandbox::Sandbox;

/// The script that makes a file can use the members `one`, `two` and `empty`.
#[track_caller]
fn check(script: &str, expected_error: Option<&str>) {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!(
        "printf 'key,value\\na,' | gzip > one; printf '1\\nb,2\\n' | gzip > two; gzip < /dev/null > empty
         zeros() {{ head -c $1 /dev/zero; }}
         ({script}) > packed"
    ));
    assert_eq!(sandbox.run("gzip -t < packed").status == 0, expected_error.is_none(), "{script}");
    match expected_error {
        Some(expected_error) => {
            sandbox.expect_stderr("hashkv load s packed", 2, &[expected_error, "nothing was loaded"])
        }
        None => {
            sandbox.ok("cat packed | hashkv load s");
            assert_eq!(sandbox.pairs("s"), ["a=1", "b=2"], "{script}");
        }
    }
}

#[test]
fn members_may_be_many_empty_or_padded() {
    check("cat one two", None);
    check("cat empty empty one empty two empty", None);
    for length in [1, 2, 9, 512, 100_000] {
        check(&format!("cat one two; zeros {length}"), None);
    }
}

#[test]
fn a_header_may_have_every_field() {
    for header in [
        r"printf '\x1f\x9e\x08\x00'; zeros 6",
        r"printf '\x1f\x8b\x08\x05'; zeros 6; printf '\xff\xff'; zeros 65535",
        r"printf '\x1f\x8b\x08\x18'; zeros 6; for _ in name comment; do zeros 70000 | tr '\0' x; zeros 1; done",
        // A member's trailer starts with the CRC-32 of its content.
        r"(printf '\x1f\x8b\x08\x0a'; zeros 6; printf 'name\0') > header; cat header; gzip < header > sum
          tail -c 8 sum | head -c 2",
    ] {
        check(&format!("{header}; tail -c +11 one; {header}; tail -c +11 two"), None);
    }
}

#[test]
fn a_file_that_fails_the_gzip_test_is_refused() {
    for rest in ["echo c,3", "zeros 4; echo c,3", "zeros 512; cat two", r"printf '\x1f\x00'"] {
        check(&format!("cat one two; {rest}"), Some("other data follows"));
    }
    for length in [1, 2, 9, 12, 22] {
        check(&format!("cat one; head -c {length} two"), Some("cut short"));
    }
    check("cat one; head -c -8 two; zeros 512", Some("checksum"));
    check(r"printf '\x1f\x8b\x08\x02'; zeros 8; tail -c +11 one", Some("checksum of its header"));
    check(r"printf '\x1f\x8b\x08\x80'; zeros 6; tail -c +11 one", Some("unknown method or flag"));
}
