use crate::sandbox::{Sandbox, loaded, refused, utf16};

const CLEAN: &str = "id,name,price\n007,Zoë,1.50\n1e3,\"say \"\"hi\"\"\",-0\n";

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let with_bom = format!("\u{feff}{CLEAN}");
    let texts = [
        CLEAN.to_owned(),
        with_bom.clone(),
        CLEAN.trim_end().to_owned(),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', "|"),
        CLEAN.replace(',', ", "),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace('\n', "\n\n,,\n  \n\"\",\"\"\n"),
        CLEAN.replace("id,name,price", "ID ,Name ,PRICE "),
        format!("Prices, \"spring\n\n{}", CLEAN.replace(',', ";")),
        format!("ID,,\n{CLEAN}"),
        format!("sep=,\n# exported today\n{CLEAN}"),
    ];
    let encoded = [
        utf16(&with_bom.replace(',', "\t"), u16::to_le_bytes),
        utf16(&with_bom, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
    ];
    for file in texts.map(String::into_bytes).into_iter().chain(encoded) {
        println!("{}", file.escape_ascii());
        let rows =
            [r#"007={"id":"007","name":"Zoë","price":"1.50"}"#, r#"1e3={"id":"1e3","name":"say \"hi\"","price":"-0"}"#];
        assert_eq!(loaded(&file, "--key id"), rows);
        assert_eq!(loaded(&file, "--key id --value price"), ["007=1.50", "1e3=-0"]);
    }
}

#[test]
fn key_and_value_columns_need_no_flag() {
    assert_eq!(loaded("Value;Note;KEY\n1,5;x;a\n'=1;y;b\n", ""), ["a=1,5", "b='=1"]);
    refused(CLEAN, "", &["line 1", "\"id\", \"name\"", "--key"]);
    refused(CLEAN, "--key id --value cost", &["no column \"cost\""]);
}

#[test]
fn the_namespace_column_is_not_special_when_columns_are_chosen_with_flags() {
    assert_eq!(loaded("key,value,namespace\na,1,web\n", "-k key -v value"), ["a=1"]);
}

#[test]
fn a_legacy_code_page_needs_the_encoding_flag_and_is_never_guessed() {
    let file = b"key,value\r\na,b\r\nc,Zo\xeb\r\n";
    refused(file, "", &["line 3", "--encoding"]);
    refused(file, "--skip-bad-rows", &["--encoding"]);
    assert_eq!(loaded(file, "--encoding cp1252"), ["a=b", "c=Zoë"]);
    assert_eq!(loaded(b"key,value\na,\x95\x5c\n", "--encoding cp932"), ["a=表"]);

    let late = ["key,value\r\n", &"k,é\r\n".repeat(100_000)].concat();
    refused([late.as_bytes(), b"k,\xeb"].concat(), "", &["line 100002:"]);
}

#[test]
fn each_ambiguity_names_the_flag_that_settles_it() {
    for (file, flag, pair) in [
        ("key:value\na:1\n", "--separator :", "a=1"),
        ("key\tvalue\na\t\"Hi\" she said\n", "--no-quotes", "a=\"Hi\" she said"),
        ("key\tvalue\na\t\"open\n", "--no-quotes", "a=\"open"),
    ] {
        refused(file, "", &[flag.split(' ').next().unwrap()]);
        assert_eq!(loaded(file, flag), [pair]);
    }
    refused("id,a,A\n1,2,3\n", "--key id", &["--keep-case"]);
    assert_eq!(loaded("id,a,A\n1,2,3\n", "--key id --keep-case"), [r#"1={"id":"1","a":"2","A":"3"}"#]);
}

#[test]
fn spaces_around_a_cell_are_kept_unless_trimmed() {
    let sandbox = Sandbox::new();
    sandbox.write("t.csv", "key,value\na,\" 1 \"\nb, 2 \n");
    sandbox.expect_stderr("hashkv load kept t.csv; hashkv load trimmed t.csv --trim", 0, &["line 3", "--trim"]);
    assert_eq!(sandbox.pairs("kept"), ["a= 1 ", "b= 2 "]);
    assert_eq!(sandbox.pairs("trimmed"), ["a= 1 ", "b=2"]);
}

#[test]
fn a_bad_row_is_reported_with_its_line() {
    let long_key = "k".repeat(65_536) + ",v";
    for line_end in ["\n", "\r\n", "\r"] {
        for (row, phrase) in
            [("b", "1 cell"), ("b,1,5", "3 cells"), (",1", "is empty"), ("b,\"1", "not closed"), (&long_key, "65,535")]
        {
            let file = format!("Title\nkey,value\na,\"two\nlines\"\n\n{row}\nz,9\n");
            refused(file.replace('\n', line_end), "", &["line 6:", phrase]);
        }
    }
    refused("key,value,value\n", "", &["twice"]);
    refused(b"PK\x03\x04....", "", &["save it as CSV"]);
}

#[test]
fn a_bad_row_after_many_batches_leaves_the_store_as_it_was() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s 1 old");
    let before = sandbox.contents("s");
    let rows = "(echo key,value; seq -f %.0f,new 100000; echo bad)";
    sandbox.expect_stderr(&format!("{rows} | hashkv load s"), 2, &["line 100002:"]);
    sandbox.expect_stderr(&format!("{rows} | hashkv load s -n fresh"), 2, &["line 100002:"]);
    assert_eq!(sandbox.contents("s"), before);

    let summary = sandbox.ok(&format!("{rows} | hashkv load s --skip-bad-rows"));
    assert_eq!(summary, "loaded 100,000 rows, skipped 1 bad row; the store holds 100,000 keys\n");
}

#[test]
fn the_last_row_of_a_key_wins() {
    let sandbox = Sandbox::new();
    let long = "x".repeat(3 << 20);
    sandbox.write("t.csv", format!("key,value\na,1\na,{long}\nb,{long}\nb,2\n"));
    sandbox.expect_stderr("hashkv load s t.csv", 0, &["2 rows repeated"]);
    assert!(sandbox.pairs("s") == [format!("a={long}"), "b=2".to_owned()]);
}

#[test]
fn a_row_past_the_limit_is_refused() {
    let endless = "(echo id,text; printf 1,; tr '\\0' x < /dev/zero) | hashkv load s --key id";
    Sandbox::new().expect_stderr(endless, 2, &["line 2", "64.00 MiB"]);
}

#[test]
fn rows_above_the_header_are_not_taken_for_a_title() {
    refused("a,1\nb,2\nkey,value\nz,9\n", "", &["line 3:", "look like rows"]);
    refused("setting,is\ncolour,red\nname,Ada\nage,36\n", "--key name", &["line 3:", "look like rows"]);
    assert_eq!(loaded("Shop,Ada's\nYear,2024\n\nkey,value\nz,9\n", ""), ["z=9"]);
}

#[test]
fn concatenated_tables_may_repeat_their_header() {
    for mark in ["", "\u{feff}"] {
        let joined = format!("{mark}id,price\na,1\n{mark}id,price\nid,2\n{mark}id,price\n");
        assert_eq!(loaded(joined, "--key id --value price"), ["a=1", "id=2"]);
    }
    let sandbox = Sandbox::new();
    sandbox.expect_stderr(r"printf 'key,value\nkey,value\n' | hashkv load s", 0, &["line 2 repeats the header"]);
    assert_eq!(sandbox.pairs("s"), ["key=value"]);
}

#[test]
fn skipping_a_row_with_a_bad_quote_reports_every_line_that_it_spans() {
    refused("key,value\na,\"open\nb,2\nc,\"3\"\nd,4\n", "--skip-bad-rows", &["line 2:", "line 4"]);
    assert_eq!(loaded("key,value\na,\"x\"y\nb,\"2\n\"\n", "--skip-bad-rows"), ["b=2\n"]);
    let swallowing = r#"printf 'key,value\na,"open\nb,2\n3",x\nz,9\n' | hashkv load s --skip-bad-rows"#;
    Sandbox::new().expect_stderr(swallowing, 0, &["skipped line 2: the row of 3 lines"]);
}

#[test]
fn a_long_cell_marked_as_escaped_keeps_its_first_character_if_the_apostrophe_is_missing() {
    let formula = format!("={}", "1".repeat(2 << 20));
    assert!(loaded(format!("key,value,escapes\na,{formula},value:apostrophe\n"), "") == [format!("a={formula}")]);
}
