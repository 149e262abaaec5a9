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
}

#[test]
fn a_row_that_has_expired_is_left_out() {
    let sandbox = Sandbox::new();
    sandbox.write("d", r#"{"key":"a","value":"1","expires_at_ms":1000}"#);
    let summary = sandbox.ok("hashkv load s d");
    assert_eq!(summary, "loaded 0 rows, left out 1 row that had expired; the store holds 0 keys\n");
}

#[test]
fn the_namespace_flag_renames_one_namespace_and_never_merges_two() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s k v -n a; hashkv dump s | hashkv load t -n b");
    assert_eq!(sandbox.ok("hashkv dump t"), "{\"namespace\":\"b\",\"key\":\"k\",\"value\":\"v\"}\n");
    refused(sandbox.ok("hashkv put s k w; hashkv dump s"), "-n b", &["line 2", "merge"]);
}

#[test]
fn a_row_of_several_lines_loses_only_its_whitespace() {
    let file = "[\r\n {\r\n  \"id\": 1.50,\r\n  \"s\": \"a \\\" b\"\r\n },\r\n {\"id\": 2}\r\n]";
    assert_eq!(loaded(file, "--key id"), [r#"1.50={"id":1.50,"s":"a \" b"}"#, r#"2={"id": 2}"#]);
    assert_eq!(loaded(r#"{"key":1,"value":2}{"key":3,"value":4}"#, ""), ["1=2", "3=4"]);
    assert!(loaded("[ ]\n", "").is_empty() && loaded("{}", "").is_empty());
}

#[test]
fn an_error_in_an_array_is_reported_with_its_line() {
    for (rest, phrase) in [
        ("{\"key\":2,\n\"value\":1 2}]", "line 3: not valid JSON"),
        ("{\"key\":2,\n\"value\":\"open}\n]", "line 3: not valid JSON"),
        ("\n]", "line 3: not valid JSON"),
        ("{\"key\":2,\"value\":2}\n{}]", "line 3: not valid JSON"),
        ("{\"key\":2,\"value\":2}", "line 2: the JSON is cut short"),
        ("{\"key\":2,\n\"val", "line 3: the JSON is cut short"),
    ] {
        refused(format!("[{{\"key\":1,\"value\":1}},\n{rest}"), "--skip-bad-rows", &[phrase]);
    }
    let file = "[{\"key\":1,\n\"value\":1},\n7]";
    refused(file, "", &["line 3", "--skip-bad-rows"]);
    assert_eq!(loaded(file, "--skip-bad-rows"), ["1=1"]);
}

#[test]
fn a_field_with_a_dot_in_its_name_takes_precedence_over_a_nested_field() {
    let file = "{\"a.b\":1,\"a\":{\"b\":2},\"v\":{\"w\":3}}\n{\"a\":{\"b\":4},\"v\":{\"w\":5}}\n";
    assert_eq!(loaded(file, "--key a.b --value v.w"), ["1=3", "4=5"]);
    refused(file, "--key a.c", &["line 1", "no field \"a.c\""]);
}

#[test]
fn an_object_that_can_be_read_in_two_ways_needs_a_flag() {
    let answer = r#"{"data":[{"id":1}],"total":1}"#;
    refused(answer, "", &["--rows \"data\"", "--map"]);
    refused(answer, "--key id", &["--rows \"data\""]);
    refused(answer, "--key id --rows typo", &["no field \"typo\""]);
    assert_eq!(loaded(answer, "--key id --rows data"), [r#"1={"id":1}"#]);
    assert_eq!(loaded(answer, "--map"), [r#"data=[{"id":1}]"#, "total=1"]);

    let words = "{\n\"door\": 1,\n\"key\": 2,\n\"value\": 3\n}";
    refused(words, "", &["--map", "--key"]);
    refused(r#"{"door":1,"key":2}"#, "", &["--map"]);
    assert_eq!(loaded(words, "--map"), ["door=1", "key=2", "value=3"]);
    assert_eq!(loaded(r#"{"ada":{"age":36}}"#, "--value age"), ["ada=36"]);
    refused("{\"a\":1}\n{\"b\":2}\n", "", &["--key"]);
    refused("{\"a\":1}\n", "--format jsonl", &["--key"]);
    let late_key = format!("{{\"notes\":\"{}\",\"key\":1,\"value\":2}}", "x".repeat(2 << 20));
    assert_eq!(loaded(late_key, ""), ["1=2"]);
}

#[test]
fn an_array_or_a_map_may_be_longer_than_a_row() {
    let sandbox = Sandbox::new();
    for (opener, item, end) in [
        ("[", r#"{\"key\":\"k\",\"value\":\"$v\"},"#, r#"{"key":"k","value":1}]"#),
        ("{", r#"\"k\":\"$v\","#, r#""k":1}"#),
    ] {
        let items = format!("v=$(printf %9000s); head -n 8000 < <(yes \"{item}\") | tr -d '\\n'");
        let summary = sandbox.ok(&format!("(printf '{opener}'; {items}; echo '{end}') | hashkv load s"));
        assert_eq!(summary, "loaded 8,001 rows; the store holds 1 key\n");
    }
}
