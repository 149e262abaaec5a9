//! A process that has closed its standard streams.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use crate::common::assert_no_damage;
use crate::fixture::Fixture;

/// Writes a line to the descriptor, and returns whether that succeeded.
fn print_to(descriptor: i32) -> bool {
    let line = c"warning: no configuration found\n".to_bytes();
    // SAFETY: the pointer comes with its length, and a closed descriptor is an error.
    unsafe { libc::write(descriptor, line.as_ptr().cast(), line.len()) >= 0 }
}

#[test]
fn no_file_ever_gets_the_descriptor_of_a_closed_standard_stream() {
    for options in ["", "mmap=false", "shared=true,sync=always"] {
        let fixture = Fixture::new();
        let daemon = fixture.start(0, options, |fixture| {
            // SAFETY: nothing in this process owns them.
            (0..3).for_each(|descriptor| _ = unsafe { libc::close(descriptor) });
            let is_done = AtomicBool::new(false);
            thread::scope(|scope| {
                scope.spawn(|| {
                    while !is_done.load(SeqCst) {
                        assert!(!(0..3).any(print_to));
                    }
                });
                let db = fixture.open("");
                let reader = fixture.open("read_only=true");
                for _ in 0..300 {
                    fixture.lane(0).write(&db).unwrap();
                }
                db.compact().unwrap();
                db.backup(fixture.folder.join("backup")).unwrap();
                fixture.lane(0).checker().check(&reader);
                is_done.store(true, SeqCst);
            });
        });
        daemon.finish();
        fixture.lane(0).checker().check(&fixture.open(""));
        for store in &[fixture.store(), fixture.folder.join("backup")] {
            assert_no_damage(store);
        }
    }
}
