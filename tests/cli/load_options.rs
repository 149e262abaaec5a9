//! Tables without a header, compressed files, and the flags that apply to a whole load.

use crate::sandbox::{Sandbox, loaded, random_bytes, refused};

#[test]
fn columns_are_chosen_by_number_without_a_header() {
    let table = "key;value;x\nb;2,5;y\n";
    assert_eq!(loaded(table, "--no-header"), ["b=2,5", "key=value"]);
    assert_eq!(loaded(table, "--no-header --key 3"), ["x=value", "y=2,5"]);
    assert_eq!(loaded(table, "--no-header --value 3"), ["b=y", "key=x"]);
    assert_eq!(loaded("1,2\n1,2\n2,1\n", "--no-header --key 2 --value 1"), ["1=2", "2=1"]);
    assert_eq!(loaded("a\tb", "--no-header --value all"), [r#"a={"column_1":"a","column_2":"b"}"#]);
    assert_eq!(loaded(format!("a,{}\nb,1\n", "x".repeat(2 << 20)), "--no-header")[0].len(), 2 + (2 << 20));
}

#[test]
fn each_ambiguity_in_a_table_without_a_header_names_the_flag_that_resolves_it() {
    refused("a,1\nb,2\n", "", &["--no-header"]);
    refused("a,1\n".repeat(1000), "", &["--no-header"]);
    refused("a;1,5\nb;2,5\n", "--no-header", &["line 1", "--separator"]);
    assert_eq!(loaded("a;1,5\n", "--no-header --separator ';'"), ["a=1,5"]);
    refused("Stock report,\na,1\n", "--no-header", &["line 1", "title", "--first-line"]);
    assert_eq!(loaded("Stock report,\na,1\n", "--no-header --first-line 2"), ["a=1"]);
    refused("a,1,5\nb,2\nc,3\n", "--no-header", &["line 1", "3 cells"]);
    refused("a,1\n", "--no-header --value 3", &["no column \"3\""]);
    refused("a,1\n", "--no-header --key sku", &["a number"]);
    refused("a,1\n", "--no-header --key 2", &["--value"]);
}

#[test]
fn compressed_files_are_detected_by_their_content() {
    let sandbox = Sandbox::new();
    sandbox.write("one", "key,value\na,1\n");
    sandbox.write("two", "b,2\n");
    for compressor in ["gzip", "zstd", "pzstd -q"] {
        sandbox.ok(&format!("rm -rf s; ({compressor} < one; {compressor} < two) > packed; cat packed | hashkv load s"));
        assert_eq!(sandbox.pairs("s"), ["a=1", "b=2"]);
        sandbox.expect_stderr("head -c -3 packed | hashkv load new", 2, &["cut short"]);
        sandbox.expect_stderr(
            &format!("({compressor} < one | head -c -4; printf oops) | hashkv load new"),
            2,
            &["does not unpack"],
        );
        sandbox.expect_stderr(&format!("{compressor} < one | gzip | hashkv load new"), 2, &["twice"]);
    }
    assert!(!sandbox.path("new").exists());
}

#[test]
fn input_past_a_limit_is_refused_in_little_memory() {
    let sandbox = Sandbox::new();
    for (start, filler, compressor, limit) in [
        ("key,value\\na,", "x", "gzip", "250 times"),
        ("key,value\\na,", "x", "zstd", "250 times"),
        ("[{\"key\":\"", "x", "cat", "64.00 MiB"),
        ("[{\"key\":", "[", "cat", "100,000 levels"),
        ("{\"a\":\"", "x", "cat", "64.00 MiB"),
    ] {
        let endless = format!("printf '{start}'; tr '\\0' '{filler}' < /dev/zero");
        sandbox.expect_stderr(&format!("({endless}) | {compressor} | (ulimit -v 500000; hashkv load s)"), 2, &[limit]);
    }
}

#[test]
fn keys_and_values_may_be_in_hex_or_base64() {
    let flags = "--key-format hex --value-format base64";
    assert_eq!(loaded("key,value\n61,MQ==\n0x62,\"MTIz\nNA\"\n\\x63,\n", flags), ["a=1", "b=1234", "c="]);
    assert_eq!(loaded(r#"{"61":"MQ=="}"#, flags), ["a=1"]);
    let long = loaded(format!("key,value\na,0x{}\n", "62".repeat(1 << 20)), "--value-format hex");
    assert!(long == [format!("a={}", "b".repeat(1 << 20))]);
    refused("key,value\n61,MQ==\n6,MQ==\n", flags, &["line 3", "the key is not hex"]);
    refused("id,v\n61,1\n", "--key id --value-format hex", &["--value"]);
}

#[test]
fn the_ttl_flag_applies_only_to_rows_without_a_deadline() {
    let sandbox = Sandbox::new();
    let long: String = random_bytes(2 << 20).iter().map(|byte| char::from(b'a' + byte % 26)).collect();
    let deadline = "$(($(date +%s) + 864000))000";
    sandbox.write("t", format!("key,value,expires_at_ms\na,1,\nb,{long},\nc,3,"));
    sandbox.ok(&format!("echo {deadline} >> t; hashkv load s t --ttl 100d"));
    assert_eq!(sandbox.ok("hashkv keys s --long | awk '{ print $2 }' | xargs"), "100.0d 100.0d 10.0d\n");
    refused("key,value\na,1\n", "--ttl 0", &["--ttl"]);
}

#[test]
fn a_final_total_row_gives_a_warning_with_or_without_a_header() {
    let sandbox = Sandbox::new();
    for (header, flags, line) in [("", "--no-header", "line 3"), ("sku;qty\n", "--key sku --value qty", "line 4")] {
        sandbox.write("t", format!("{header}a;1\nb;2.5\nTOTAL:;3.5\n\n"));
        sandbox.expect_stderr(
            &format!("hashkv load s t {flags}"),
            0,
            &[&format!("{line} looks like a spreadsheet's total")],
        );
        assert_eq!(sandbox.pairs("s"), ["TOTAL:=3.5", "a=1", "b=2.5"]);
    }
    for rows in ["a,1\ntotal,2\nb,3\n", "a,1\ntotal,eclipse\n", "a,1\ntotally,1\n"] {
        sandbox.write("t", rows);
        assert_eq!(sandbox.run("hashkv load s t --no-header").stderr, "");
    }
}

#[test]
fn a_multibyte_character_may_span_two_read_buffers() {
    for padding in ["", "x", "xx", "xxx"] {
        let value = padding.to_owned() + &"🦀".repeat(50_000);
        let table = format!("key,value\na,{value}");
        assert!(loaded(&table, "") == [format!("a={value}")]);
        refused(&table.as_bytes()[..table.len() - 1], "", &["line 2", "not UTF-8"]);
    }
}
