//! Tables that could be read in two ways: quotes over several lines, later headers, and titles.

use hashkv::Writer;

use crate::sandbox::{Sandbox, loaded, refused};

const INCHES: &str = "key\tvalue\na\t\"Best ever\nb\tx\nc\tpipe 12\"\n";

#[track_caller]
fn assert_loads_with_warning(input: &str, flags: &str, phrases: &[&str]) {
    let sandbox = Sandbox::new();
    sandbox.write("input", input);
    sandbox.expect_stderr(&format!("hashkv load store input {flags}"), 0, phrases);
}

#[test]
fn two_stray_quotes_do_not_merge_the_rows_between_them() {
    let far_apart = INCHES.replace("b\tx\n", &"b\tx\n".repeat(500_000));
    for file in [
        INCHES,
        &INCHES.replace('\t', "|"),
        &INCHES.replace('\n', "\r\n\r\n"),
        &INCHES.replace('\n', "\t\n"),
        &INCHES.replace("\tx", "\t\"\""),
        &format!("{INCHES}d\t\"Hello\"\n"),
        "key\tvalue\n\"a\t1\nb\"\t2\n",
        &INCHES.replace("b\t", "Page 2\nb\t"),
        &far_apart,
    ] {
        refused(file, "--skip-bad-rows", &["a quote is not closed until", "--no-quotes", "--quotes"]);
    }
    assert_eq!(loaded(INCHES, "--no-quotes"), ["a=\"Best ever", "b=x", "c=pipe 12\""]);
    assert_eq!(loaded(INCHES, "--quotes"), ["a=Best ever\nb\tx\nc\tpipe 12"]);
}

#[test]
fn quotes_that_can_only_enclose_cells_need_no_flag() {
    for (row, value) in [
        ("a\t\"1\n2\"", "1\n2"),
        ("a\t\"1\n2\n3\t4\"", "1\n2\n3\t4"),
        ("a\t\"all:\n\tcc main.c\"", "all:\n\tcc main.c"),
        ("a\t\"1\t2\n3\t4\"", "1\t2\n3\t4"),
        ("a\t\"say \"\"1\"\"\n2\t3\"", "say \"1\"\n2\t3"),
        ("\"a\"\t\"1\n2\t3\"", "1\n2\t3"),
        ("a\t\"1\n2\t3\"\nb\t\"4\n5\"", "1\n2\t3"),
    ] {
        assert_eq!(loaded(format!("key\tvalue\n{row}\n"), "")[0], format!("a={value}"));
    }
    let address = "key,value\na,\"12 Main St\nSpringfield, IL\"\n";
    assert_eq!(loaded(address, ""), ["a=12 Main St\nSpringfield, IL"]);
    assert_loads_with_warning(address, "", &["lines 2 to 3", "--no-quotes"]);
    assert_loads_with_warning("key\tvalue\na\t\"Hello\"\n", "", &["line 2", "--no-quotes keeps them"]);
}

#[test]
fn the_output_of_dump_is_never_ambiguous() {
    for (key, value) in
        [("a", "1\nb\t2"), ("a\t1\nb", "2"), ("value", "key"), ("\u{feff}key", "value"), ("KEY", "Value")]
    {
        let sandbox = Sandbox::new();
        let db = sandbox.open("s", "");
        db.put(key.as_bytes(), value.as_bytes()).unwrap();
        db.put("\u{ffff}".as_bytes(), b"x|key|value|y").unwrap();
        db.close().unwrap();
        let run = sandbox.run("hashkv dump s -f tsv --sorted | hashkv load copy");
        assert_eq!((run.status, run.stderr.as_str()), (0, ""), "{key}");
        assert_eq!(sandbox.contents("copy"), sandbox.contents("s"));
    }
}

#[test]
fn a_repeated_header_is_recognized_in_any_spelling() {
    for table in [
        "sku,qty,unit price\nB,20,2",
        "QTY,Unit-Price,SKU\n20,2,B",
        "\u{feff}\"sku\",\"qty\",\"unit_price\"\nB,20,2",
        "\n qty, \"sku\", unit price \n20, B, 2",
        "unit price;sku;qty;\n2;B;20;",
        "\"qty\"\t\"sku\"\t\"unit price\"\r\n20\tB\t2",
    ] {
        let file = format!("sku,unit price,qty\nA,1,10\n{table}\n");
        assert_eq!(loaded(&file, "--key sku --value unit_price"), ["A=1", "B=2"], "{table}");
        assert_eq!(loaded(&file, "--key sku")[1..], [r#"B={"sku":"B","unit price":"2","qty":"20"}"#], "{table}");
    }
    for table in ["price,sku\n2,B", "colour,price,sku\nred,2,B", "qty,size,price,sku\n20,S,2,B"] {
        assert_eq!(loaded(format!("sku,price,qty\nA,1,10\n{table}\n"), "-k sku -v price"), ["A=1", "B=2"]);
    }
    assert_eq!(loaded("Key,Value\na,1\nvalue,key\n2,b\n", ""), ["a=1", "b=2"]);
    assert_eq!(loaded("key,value\na,1\nkey,value,namespace\nb,2,\nkey,value\nc,3\n", ""), ["a=1", "b=2", "c=3"]);
    assert_eq!(loaded("sku,price\nA,1\n\u{feff}\"B\",2\n", "-k sku -v price"), ["A=1", "B=2"]);
    refused("sku,price\nA,1\nprice,sku\n2,B\n3\n", "-k sku", &["line 5:"]);
}

#[test]
fn a_row_may_hold_the_names_of_columns() {
    assert_eq!(loaded("sku,price,qty\nprice,sku,5\nsku,tea,x\n", "-k sku -v price"), ["price=sku", "sku=tea"]);
    assert_eq!(loaded("sku,price\nA,x;sku;price;y\n", "-k sku -v price"), ["A=x;sku;price;y"]);
    assert_eq!(loaded("from,to\nto,from\na,b\n", "-k from -v to --header-line 1"), ["a=b", "to=from"]);
    assert_eq!(loaded("key,value\nKey,Value\nvalue,key\n", ""), ["Key=Value", "value=key"]);

    let either = "key,value\nvalue,key\n1,b\n";
    refused(either, "", &["line 2:", "--header-line 1", "--key key --value value"]);
    assert_eq!(loaded(either, "--header-line 1"), ["1=b", "value=key"]);
    assert_eq!(loaded(either, "--key key --value value"), ["b=1"]);
}

#[test]
fn a_cell_is_not_taken_for_the_name_of_a_missing_column() {
    for file in [
        "id,status\n1,name\n2,ok\n3,ok\n",
        "id,status\n\nx,name\n\ny,ok\n",
        "id,status\n1,ok\n\n2,name\n3,ok\n",
        "id;status;note\nx;Name;\ny;ok;\n",
    ] {
        refused(file, "--key name", &["no column \"name\" among [\"id\", \"status\""]);
    }
}

#[test]
fn a_line_that_looks_like_a_row_is_not_dropped_as_a_title() {
    for (file, flags) in [
        ("a,1\nkey,value\nz,9\n", ""),
        ("a,1\nPrices\nkey,value\nz,9\n", ""),
        ("a,\"1\n2\"\nkey,value\nz,9\n", ""),
        ("a\t\"1\tx\nkey\tvalue\tnote\n", ""),
        ("a,\nkey,value\nz,\n", ""),
        ("Ada\nname\nZed\n", "--key name"),
        ("sku,name,qty\nA,tea,1\n\nsku,price\nB,2\n", "-k sku -v price"),
    ] {
        refused(file, flags, &["look like rows", "--header-line"]);
    }
    refused("A,1,SKU\nsku,price,note\n", "-k sku", &["line 2:", "more like a header"]);
    assert_eq!(loaded("Year,2024\nkey,value\nz,9\n", "--header-line 2"), ["z=9"]);
    refused("Year,2024\nkey,value\nz,9\n", "--header-line 1", &["line 1", "no column"]);
    refused("key,value\n", "--header-line 9", &["no line 9"]);
    refused("sku,price\nA,1\nOur prices, autumn\n\nsku,price\nB,2\n", "-k sku", &["line 3:", "title"]);
    refused("Spring prices,\nsku,price\nA,1\nAutumn,\nsku,price\nB,2\n", "-k sku", &["line 4:", "title"]);
}

#[test]
fn a_title_needs_no_flag() {
    for title in ["Prices", "Prices,", "Prices, spring 2024", "# made by a,b", "Prices,\nSpring,", "a,b,c"] {
        assert_eq!(loaded(format!("{title}\nkey,value\nz,9\n"), ""), ["z=9"], "{title}");
    }
    assert_eq!(loaded("Item,,Cost,\nsku,name,price,tax\nA,tea,1,2\n", "-k sku -v price"), ["A=1"]);
    assert_eq!(loaded("sku,price\nA,\nsku,price\nB,2\n", "-k sku -v price"), ["A=", "B=2"]);
    assert_eq!(loaded("Our customers\nname\nAda\n", "-k name -v name"), ["Ada=Ada"]);
}

#[test]
fn an_extra_separator_gives_a_warning() {
    assert_loads_with_warning("sku,price,note\nA,1,\nB,1,5,\n", "-k sku -v price", &["line 3 has more separators"]);
}
