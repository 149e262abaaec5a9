//! With RocksDB's own `ldb`.

use hashkv::Writer;

use crate::sandbox::{Sandbox, loaded, noise, refused, utf16};

#[test]
fn a_database_moves_in_from_a_dump_or_a_scan() {
    let sandbox = Sandbox::new();
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02X}")).collect::<String>();
    let mut pairs: Vec<_> = (0..100).map(|length| (noise(length), noise(99 - length))).collect();
    pairs.push((b"a ==> b".to_vec(), noise(2 << 20)));
    sandbox.write(
        "pairs",
        pairs.iter().map(|(key, value)| format!("0x{} ==> 0x{}\n", hex(key), hex(value))).collect::<String>(),
    );
    let db = sandbox.open("expected", "");
    pairs.iter().for_each(|(key, value)| db.put(key, value).unwrap());
    db.close().unwrap();

    sandbox.ok("ldb --db=rocks load --hex --create_if_missing < pairs");
    for command in ["dump", "scan"] {
        sandbox.ok(&format!("ldb --db=rocks {command} --hex | hashkv load {command}"));
        assert!(sandbox.contents(command) == sandbox.contents("expected"), "{command}");
    }
    sandbox.says("ldb --db=rocks dump --hex --from=0xFFFFFF | hashkv load none", 0, &["no rows"]);
    for command in ["dump", "dump --key_hex", "dump --value_hex", "scan"] {
        sandbox.says(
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
fn a_dump_that_is_not_whole_is_refused() {
    refused("0x61 ==> 0x31\n0x62 ==> 0x31", "", &["line 2", "cut short"]);
    refused("0x61 ==> 0x31\nKeys in range: 2\n", "", &["line 2", "counted 2 keys"]);
    refused("0x61 ==> 0x31\n0x62 ==> 0x3\n", "", &["line 2", "not hex"]);
    Sandbox::new().says("echo '0x61 ==> 0x31' | hashkv load s", 0, &["may be incomplete"]);
}
