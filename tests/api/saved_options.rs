use hashkv::{Db, ErrorKind, Options, SyncMode, Writer, configure};

use crate::{assert_fails, names_ending, new_store, open};

fn try_open(db: &Db, options: &str) -> hashkv::Result<Options> {
    Ok(Db::open(db.path(), options.parse().unwrap())?.options().clone())
}

fn closed_store_that_saved(options: &str) -> (tempfile::TempDir, Db) {
    let (folder, db) = new_store(options);
    db.put(b"key", b"value").unwrap();
    db.save_options().unwrap();
    db.close().unwrap();
    (folder, db)
}

#[test]
fn an_open_uses_the_saved_options_wherever_it_names_none() {
    let (_folder, db) = closed_store_that_saved("sync=always,ordered=true");
    assert_eq!(try_open(&db, "").unwrap(), "sync=always,ordered=true".parse().unwrap());
    let overridden = try_open(&db, "ordered=false,mmap=false").unwrap();
    assert_eq!(overridden, "sync=always,mmap=false".parse().unwrap());
    assert_eq!(try_open(&db, &overridden.to_string()).unwrap(), overridden);
    let mut options = Options::default();
    options.sync = SyncMode::Never;
    assert_eq!(*Db::open(db.path(), options).unwrap().options(), "sync=never,ordered=true".parse().unwrap());
}

#[test]
fn a_store_that_saved_nothing_has_no_file_and_accepts_any_limit() {
    let (_folder, db) = new_store("ordered=true");
    db.close().unwrap();
    assert_eq!(names_ending(db.path(), ".options"), [""; 0]);
    assert_eq!(try_open(&db, "max_size=1MiB").unwrap(), "max_size=1MiB".parse().unwrap());
}

#[test]
fn only_configure_can_add_or_lower_the_size_limit() {
    let (_folder, db) = closed_store_that_saved("");
    assert_fails(try_open(&db, "max_size=1GiB"), ErrorKind::InvalidOption, "hashkv configure");
    configure(db.path(), "max_size=4MiB,sync=never".parse().unwrap()).unwrap();
    assert_fails(try_open(&db, "max_size=2MiB"), ErrorKind::InvalidOption, "saved max_size=4MiB");
    for options in ["max_size=4MiB", "max_size=8MiB", "max_size=off", "max_size=2MiB,read_only=true"] {
        try_open(&db, options).unwrap();
    }
    let saved = configure(db.path(), "max_size=2MiB".parse().unwrap()).unwrap();
    assert_eq!(saved, "max_size=2MiB,sync=never".parse().unwrap());
    assert_eq!(try_open(&db, "").unwrap(), saved);
}

#[test]
fn concurrent_changes_beside_a_writer_are_all_kept() {
    let (_folder, db) = new_store("");
    let changes = ["ordered=true", "sync=never", "mmap=false", "garbage_ratio=0.25"];
    std::thread::scope(|scope| {
        for change in changes {
            scope.spawn(|| configure(db.path(), change.parse().unwrap()).unwrap());
        }
    });
    db.close().unwrap();
    assert_eq!(try_open(&db, "").unwrap(), changes.join(",").parse().unwrap());
}

#[test]
fn a_backup_and_a_repair_carry_the_options() {
    let (folder, db) = closed_store_that_saved("ordered=true");
    open(db.path(), "read_only=true,ordered=false").backup(folder.path().join("backup")).unwrap();
    hashkv::repair(db.path(), folder.path().join("repaired")).unwrap();
    for copy in ["backup", "repaired"] {
        assert!(open(folder.path().join(copy), "").options().ordered);
    }
}

#[test]
fn damaged_options_are_an_error_and_those_of_another_store_are_ignored() {
    let (_folder, db) = closed_store_that_saved("ordered=true");
    let (_other_folder, other) = new_store("");
    other.close().unwrap();
    let file = db.path().join("hashkv.options");
    std::fs::copy(&file, other.path().join("hashkv.options")).unwrap();
    assert_eq!(try_open(&other, "").unwrap(), Options::default());

    let saved = std::fs::read(&file).unwrap();
    for place in 0..saved.len() {
        let mut bytes = saved.clone();
        bytes[place] ^= 1;
        std::fs::write(&file, bytes).unwrap();
        assert_fails(try_open(&db, ""), ErrorKind::Corruption, "hashkv configure --reset");
    }
    assert_eq!(hashkv::verify(db.path()).unwrap().damage[0].file, "hashkv.options");
}

#[test]
fn a_read_only_handle_cannot_save_options() {
    let (_folder, db) = new_store("");
    assert_fails(open(db.path(), "read_only=true").save_options(), ErrorKind::ReadOnly, "read_only");
}
