//! One store and several users: root beside a service, and a group that shares it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

use hashkv::{ErrorKind, Writer};
use rustix::fs::Mode;
use rustix::process::{geteuid, umask};

use crate::common::{open, try_open};
use crate::forks::Fork;
use crate::stage::{Stage, in_own_process, skip};

const SERVICE: u32 = 54_321;
const COLLEAGUE: u32 = 54_322;
const TEAM: u32 = 54_320;

/// Makes the store's folder. False, with a message, if this is not root.
fn prepare(stage: &Stage, group: u32, mode: u32) -> bool {
    if !geteuid().is_root() {
        skip("changing user needs root");
        return false;
    }
    fs::create_dir_all(stage.store()).unwrap();
    for (folder, mode) in [(stage.folder.clone(), 0o755), (stage.disk(), 0o755), (stage.store(), mode)] {
        fs::set_permissions(folder, Permissions::from_mode(mode)).unwrap();
    }
    chown(stage.store(), Some(SERVICE), Some(group)).unwrap();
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
fn work(stage: &Stage) {
    let db = stage.open("");
    (0..300).for_each(|_| stage.lane(0).write(&db).unwrap());
    db.put(b"blob", &[0; 300_000]).and_then(|()| db.compact()).unwrap();
    stage.lane(0).checker().check(&db);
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
fn what_root_does_to_a_store_leaves_it_the_services() {
    in_own_process("", |stage| {
        if !prepare(stage, SERVICE, 0o700) {
            return;
        }
        as_user(SERVICE, 0o077, || work(stage));
        ["lock", "synced", "reserve"]
            .iter()
            .for_each(|ending| fs::remove_file(stage.store().join("hashkv").with_extension(ending)).unwrap());
        as_user(0, 0o022, || work(stage));
        let [backup, repaired] = ["backup", "repaired"].map(|name| stage.disk().join(name));
        stage.open("read_only=true").backup(&backup).unwrap();
        hashkv::repair(stage.store(), &repaired).unwrap();
        for store in [stage.store(), backup, repaired] {
            assert_all_files(&store, (Some(SERVICE), SERVICE, 0o600));
            as_user(SERVICE, 0o077, || open(&store, "").put(b"key", b"value").unwrap());
        }
    });
}

#[test]
fn a_store_that_root_begins_in_a_services_folder_is_the_services() {
    in_own_process("", |stage| {
        if prepare(stage, SERVICE, 0o755) {
            as_user(0, 0o022, || work(stage));
            assert_all_files(&stage.store(), (Some(SERVICE), SERVICE, 0o644));
            as_user(SERVICE, 0o022, || work(stage));
        }
    });
}

#[test]
fn no_umask_locks_a_colleague_out() {
    in_own_process("shared=true", |stage| {
        if prepare(stage, TEAM, 0o2770) {
            as_user(SERVICE, 0o007, || work(stage));
            fs::set_permissions(stage.store(), Permissions::from_mode(0o770)).unwrap();
            [COLLEAGUE, SERVICE, 0, COLLEAGUE].into_iter().for_each(|user| as_user(user, 0o077, || work(stage)));
            assert_all_files(&stage.store(), (None, TEAM, 0o660));
        }
    });
}

#[test]
fn a_user_who_may_only_read_is_told_which_file_is_in_the_way() {
    in_own_process("", |stage| {
        if prepare(stage, SERVICE, 0o755) {
            as_user(SERVICE, 0o022, || work(stage));
            as_user(COLLEAGUE, 0o022, || {
                let error = try_open(&stage.store(), "").unwrap_err();
                assert_eq!((error.kind(), error.raw_os_error()), (ErrorKind::Io, Some(libc::EACCES)));
                assert!(error.to_string().contains("hashkv.lock"), "{error}");
                stage.lane(0).checker().check(&stage.open("read_only=true"));
            });
        }
    });
}
