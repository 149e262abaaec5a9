//! One store and several users: root beside a service, and a group that shares it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

use hashkv::{ErrorKind, Writer};
use rustix::fs::Mode;
use rustix::process::{geteuid, umask};

use crate::common::{open, try_open};
use crate::fixture::{Fixture, in_own_process, skip};
use crate::forks::Fork;

const SERVICE: u32 = 54_321;
const COLLEAGUE: u32 = 54_322;
const TEAM: u32 = 54_320;

/// Creates the store's folder. Prints a message and returns false if the test is not running as root.
fn prepare(fixture: &Fixture, group: u32, mode: u32) -> bool {
    if !geteuid().is_root() {
        skip("changing user needs root");
        return false;
    }
    fs::create_dir_all(fixture.store()).unwrap();
    for (folder, mode) in [(fixture.folder.clone(), 0o755), (fixture.disk(), 0o755), (fixture.store(), mode)] {
        fs::set_permissions(folder, Permissions::from_mode(mode)).unwrap();
    }
    chown(fixture.store(), Some(SERVICE), Some(group)).unwrap();
    true
}

/// Each user has a group of the same number, and is in the team.
fn as_user(user: u32, mask: u32, work: impl FnOnce()) {
    let child = Fork::new(|| {
        // SAFETY: the list has one group, and the other calls take no pointer.
        assert!(unsafe { libc::setgroups(1, &TEAM) == 0 && libc::setgid(user) == 0 && libc::setuid(user) == 0 });
        umask(Mode::from_raw_mode(mask as _));
        work();
    });
    child.finish();
}

/// Makes every kind of file, and checks what the users before have written.
fn work(fixture: &Fixture) {
    let db = fixture.open("");
    for _ in 0..300 {
        fixture.lane(0).write(&db).unwrap();
    }
    db.put(b"blob", &[0; 300_000]).unwrap();
    db.compact().unwrap();
    fixture.lane(0).checker().check(&db);
    db.close().unwrap();
}

#[track_caller]
fn assert_all_files(folder: &Path, (user, group, mode): (Option<u32>, u32, u32)) {
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let found = entry.metadata().unwrap();
        let wanted = (user.unwrap_or(found.uid()), group, mode);
        assert_eq!((found.uid(), found.gid(), found.mode() & 0o777), wanted, "{:?}", entry.path());
    }
}

#[test]
fn files_that_root_creates_in_a_store_belong_to_the_stores_owner() {
    in_own_process("", |fixture| {
        if !prepare(fixture, SERVICE, 0o700) {
            return;
        }
        as_user(SERVICE, 0o077, || work(fixture));
        ["lock", "synced", "reserve"]
            .iter()
            .for_each(|ending| fs::remove_file(fixture.store().join("hashkv").with_extension(ending)).unwrap());
        as_user(0, 0o022, || work(fixture));
        let [backup, repaired] = ["backup", "repaired"].map(|name| fixture.disk().join(name));
        fixture.open("read_only=true").backup(&backup).unwrap();
        hashkv::repair(fixture.store(), &repaired).unwrap();
        for store in [fixture.store(), backup, repaired] {
            assert_all_files(&store, (Some(SERVICE), SERVICE, 0o600));
            as_user(SERVICE, 0o077, || open(&store, "").put(b"key", b"value").unwrap());
        }
    });
}

#[test]
fn a_store_that_root_creates_belongs_to_the_owner_of_its_folder() {
    in_own_process("", |fixture| {
        if prepare(fixture, SERVICE, 0o755) {
            as_user(0, 0o022, || work(fixture));
            assert_all_files(&fixture.store(), (Some(SERVICE), SERVICE, 0o644));
            as_user(SERVICE, 0o022, || work(fixture));
        }
    });
}

#[test]
fn a_strict_umask_does_not_lock_out_other_members_of_the_group() {
    in_own_process("shared=true", |fixture| {
        if prepare(fixture, TEAM, 0o2770) {
            as_user(SERVICE, 0o007, || work(fixture));
            fs::set_permissions(fixture.store(), Permissions::from_mode(0o770)).unwrap();
            for user in [COLLEAGUE, SERVICE, 0, COLLEAGUE] {
                as_user(user, 0o077, || work(fixture));
            }
            assert_all_files(&fixture.store(), (None, TEAM, 0o660));
        }
    });
}

#[test]
fn a_user_without_write_permission_gets_an_error_that_names_the_file() {
    in_own_process("", |fixture| {
        if prepare(fixture, SERVICE, 0o755) {
            as_user(SERVICE, 0o022, || work(fixture));
            as_user(COLLEAGUE, 0o022, || {
                let error = try_open(&fixture.store(), "").unwrap_err();
                assert_eq!((error.kind(), error.raw_os_error()), (ErrorKind::Io, Some(libc::EACCES)));
                assert!(error.to_string().contains("hashkv.lock"), "{error}");
                fixture.lane(0).checker().check(&fixture.open("read_only=true"));
            });
        }
    });
}
