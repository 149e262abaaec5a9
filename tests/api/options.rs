use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use hashkv::unstable::{parse_duration, parse_size};
use hashkv::{Db, ErrorKind, Options, SyncMode, Writer};

use crate::{assert_fails, new_store};

#[test]
fn spaces_and_letter_case_do_not_matter() {
    let options: Options = " Sync = ALWAYS , segment_size= 16 mib,, MMAP=False,sync_interval=1.5S ".parse().unwrap();
    assert_eq!((options.sync, options.segment_size, options.mmap), (SyncMode::Always, 16 << 20, false));
    assert_eq!(options.sync_interval, Duration::from_millis(1_500));
}

#[test]
fn options_round_trip_through_display_and_parse() {
    let text = "sync=never,sync_interval=1500us,sync_every=7,segment_size=5000,blob_threshold=0,auto_compact=false,\
                garbage_ratio=0.125,compaction_rate=3MB,create=false,read_only=true,shared=true,mmap=false,file_mode=640,\
                ordered=true,max_size=5GiB";
    for options in [text.parse().unwrap(), Options::default()] {
        assert_eq!(options.to_string().parse::<Options>().unwrap(), options);
    }
}

#[test]
fn an_invalid_option_is_refused_with_the_valid_choices() {
    for (text, words) in [
        ("synk=always", "sync, sync_interval"),
        ("compression=gzip", "zstd or off"),
        ("sync=sometimes", "always, interval or never"),
        ("mmap=maybe", "true or false"),
        ("mmap", "name=value"),
        ("segment_size=1KiB", "from 4KiB"),
        ("segment_size=99999999999999999999999GiB", "a size"),
        ("garbage_ratio=NaN", "above 0 and below 1"),
        ("sync_interval=0s", "from 1ms"),
        ("sync_every=-1", "number of writes"),
    ] {
        assert_fails(text.parse::<Options>(), ErrorKind::InvalidOption, words);
    }
}

#[test]
fn a_field_set_out_of_range_is_refused_before_anything_is_created() {
    let folder = tempfile::tempdir().unwrap();
    let mut options = Options::default();
    options.segment_size = 1;
    assert_fails(Db::open(folder.path().join("new"), options), ErrorKind::InvalidOption, "segment_size");
    assert!(!folder.path().join("new").exists());
}

#[test]
fn sizes_and_durations_are_parsed_exactly() {
    assert_eq!(parse_size("64 KiB").unwrap(), 65_536);
    assert_eq!(parse_duration("1.5m").unwrap(), Duration::from_secs(90));
    assert_eq!(parse_size("1.5 GB").unwrap(), 1_500_000_000);
    assert_eq!(parse_duration("0.1d").unwrap(), Duration::from_secs(8_640));
    for nonsense in ["", ".", "1.2.3", "-1", "1 parsec"] {
        assert!(parse_size(nonsense).is_err() && parse_duration(nonsense).is_err(), "{nonsense:?}");
    }
}

#[test]
fn file_mode_applies_to_every_file() {
    let (_folder, db) = new_store("file_mode=600,blob_threshold=1");
    db.put(b"key", b"value").unwrap();
    db.close().unwrap();
    for entry in std::fs::read_dir(db.path()).unwrap().map(Result::unwrap) {
        assert_eq!(entry.metadata().unwrap().permissions().mode() & 0o777, 0o600, "{entry:?}");
    }
}
