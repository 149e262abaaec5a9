//! Importing from RocksDB, using its own `ldb`.

use hashkv::Writer;

use crate::sandbox::{Sandbox, loaded, random_bytes, refused, utf16};

#[test]
fn a_database_is_loaded_from_ldb_dump_or_ldb_scan() {
    let sandbox = Sandbox::new();
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02X}")).collect::<String>();
    let mut pairs: Vec<_> = (0..100).map(|length| (random_bytes(length), random_bytes(99 - length))).collect();
    pairs.push((b"a ==> b".to_vec(), random_bytes(2 << 20)));
    sandbox.write(
        "pairs",
        pairs.iter().map(|(key, value)| format!("0x{} ==> 0x{}\n", hex(key), hex(value))).collect::<String>(),
    );
    let db = sandbox.open("expected", "");
    for (key, value) in &pairs {
        db.put(key, value).unwrap();
    }
    db.close().unwrap();

    sandbox.ok("ldb --db=rocks load --hex --create_if_missing < pairs");
    for command in ["dump", "scan"] {
        sandbox.ok(&format!("ldb --db=rocks {command} --hex | hashkv load {command}"));
        assert!(sandbox.contents(command) == sandbox.contents("expected"), "{command}");
    }
    sandbox.expect_stderr("ldb --db=rocks dump --hex --from=0xFFFFFF | hashkv load none", 0, &["no rows"]);
    for command in ["dump", "dump --key_hex", "dump --value_hex", "scan"] {
        sandbox.expect_stderr(
            &format!("ldb --db=t --create_if_missing put a 1; ldb --db=t {command} | hashkv load s"),
            2,
            &["--hex"],
        );
    }
}

#[test]
fn a_dump_reads_the_same_however_it_was_saved() {
    let clean = "0x61 ==> 0x31\n0x62 ==> 0x\nKeys in range: 2\n";
    for file in [
        clean.replace('\n', " \r\n\r\n").into_bytes(),
        clean.trim_end().into(),
        format!("{clean}\u{feff}{clean}").into_bytes(),
        utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
    ] {
        assert_eq!(loaded(file, ""), ["a=1", "b="]);
    }
}

#[test]
fn an_incomplete_dump_is_refused() {
    refused("0x61 ==> 0x31\n0x62 ==> 0x31", "", &["line 2", "cut short"]);
    refused("0x61 ==> 0x31\nKeys in range: 2\n", "", &["line 2", "counted 2 keys"]);
    refused("0x61 ==> 0x31\n0x62 ==> 0x3\n", "", &["line 2", "not hex"]);
    Sandbox::new().expect_stderr("echo '0x61 ==> 0x31' | hashkv load s", 0, &["may be incomplete"]);
}

#[test]
fn the_documented_commands_load_nothing_from_a_damaged_database() {
    let sandbox = Sandbox::new();
    sandbox.write("pairs", (0..20_000).map(|key| format!("0x{key:08X} ==> 0x{key:0100}\n")).collect::<String>());
    sandbox.ok("ldb --db=rocks load --hex --create_if_missing --compact < pairs
                table=$(ls -S rocks/*.sst | head -n 1)
                printf XXXX | dd of=$table bs=1 seek=$(($(wc -c < $table) / 2)) conv=notrunc");
    for page in [include_str!("../../docs/command-line.md"), &sandbox.ok("hashkv load --help")] {
        let commands: Vec<_> =
            page.lines().filter(|line| line.contains("ldb --db") && line.contains("hashkv load")).collect();
        assert!(!commands.is_empty());
        for command in commands {
            let command = command.trim_start_matches(['$', ' ']);
            sandbox.expect_stderr(&format!("set +e +o pipefail; {command}"), 1, &["Corruption"]);
            assert_eq!(sandbox.ok("ls -d */"), "rocks/\n");
        }
    }
}

#[test]
fn wide_columns_are_reported_on_any_line() {
    let plain = "0x61 ==> 0x31\n";
    let long = format!("0x63:0x{}", "00".repeat(2 << 20));
    for columns in [":0x32 0x63:0x33", "0x63:0x33 0x64:0x34", "0x63:", ": 0x63:0x33", &long] {
        for separator in ["==>", ":"] {
            let wide = format!("0x62 {separator} {columns}\n");
            refused(format!("{wide}{plain}"), "", &["line 1", "wide columns"]);
            refused(format!("{plain}{wide}"), "", &["line 2", "wide columns"]);
            assert_eq!(loaded(format!("{wide}{plain}Keys in range: 2\n"), "--skip-bad-rows"), ["a=1"]);
        }
    }
}
