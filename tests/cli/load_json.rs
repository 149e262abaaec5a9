use crate::sandbox::{Sandbox, loaded, refused, utf16};

#[test]
fn json_is_stored_as_it_was_written() {
    let line = r#"{"id": 1.50, "z": [1e3,  -0.0], "big": 123456789012345678901234567890, "s": "\u00e9\n"}"#;
    assert_eq!(loaded(line, "--key id"), [format!("1.50={line}")]);
    assert_eq!(loaded(line, "--key big --value z"), ["123456789012345678901234567890=[1e3,  -0.0]"]);
    assert_eq!(loaded(line, "--key ID --value s"), ["1.50=é\n"]);
}

#[test]
fn json_lines_read_the_same_however_they_were_saved() {
    let clean = "{\"key\":\"007\",\"value\":\"Zoë\"}\n{\"value\":null,\"key\":8}\n";
    for file in [
        clean.into(),
        clean.replace('{', "\u{feff}{").into_bytes(),
        clean.replace('\n', "\r\n \r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        clean.replace("key", "Key").into_bytes(),
        utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
    ] {
        assert_eq!(loaded(file, ""), ["007=Zoë", "8=null"]);
    }
}

#[test]
fn a_bad_line_is_reported_with_its_number() {
    for (line, phrase) in [
        (r#"{"key":"b","value":1,}"#, "not valid JSON"),
        (r#"{"key":"b","#, "does not end"),
        ("7", "expected a JSON object"),
        (r#"{"key":"b"}"#, "no field \"value\""),
        (r#"{"key":null,"value":1}"#, "not a string or a number"),
        (r#"{"key":"b","value":1,"namespace":{"id":7}}"#, "the namespace is"),
        (r#"{"key":"b","key":"c","value":1}"#, "twice"),
        (r#"{"key":"b","value":"\ud800"}"#, "surrogate"),
        (r#"{"key":"b","value_base64":"!"}"#, "not base64"),
        (r#"{"key":"b","value":1,"value_base64":""}"#, "both"),
        (r#"{"key":"b","value":1,"expires_at_ms":"soon"}"#, "milliseconds"),
        (&format!(r#"{{"key":"b","value":1,"namespace":"{}"}}"#, "n".repeat(256)), "255"),
        (&format!(r#"{{"key":"b","value_base64":"{}!"}}"#, "A".repeat(2 << 20)), "not base64"),
    ] {
        let file = format!("{{\"key\":\"a\",\"value\":1}}\n\n{line}\n{{\"key\":\"z\",\"value\":2}}\n");
        refused(&file, "", &["line 3:", phrase]);
        assert_eq!(loaded(&file, "--skip-bad-rows"), ["a=1", "z=2"]);
    }
    refused("[\n  {\"key\": 1}\n]", "", &["JSON array"]);
}

#[test]
fn a_row_that_has_expired_is_left_out() {
    let sandbox = Sandbox::new();
    sandbox.write("d", r#"{"key":"a","value":"1","expires_at_ms":1000}"#);
    let summary = sandbox.ok("hashkv load s d");
    assert_eq!(summary, "loaded 0 rows, left out 1 row that had expired; the store holds 0 keys\n");
}

#[test]
fn namespace_moves_one_namespace_and_never_merges_two() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s k v -n a; hashkv dump s | hashkv load t -n b");
    assert_eq!(sandbox.ok("hashkv dump t"), "{\"namespace\":\"b\",\"key\":\"k\",\"value\":\"v\"}\n");
    refused(sandbox.ok("hashkv put s k w; hashkv dump s"), "-n b", &["line 2", "merge"]);
}
