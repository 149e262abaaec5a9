//! A process that has closed its standard streams.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use crate::common::assert_sound;
use crate::stage::Stage;

/// Returns whether the descriptor took the line.
fn print_to(descriptor: i32) -> bool {
    let line = c"warning: no configuration found\n".to_bytes();
    // SAFETY: the pointer comes with its length, and a closed descriptor is an error.
    unsafe { libc::write(descriptor, line.as_ptr().cast(), line.len()) >= 0 }
}

#[test]
fn no_file_gets_the_number_of_a_closed_stream_even_for_a_moment() {
    for options in ["", "mmap=false", "shared=true,sync=always"] {
        let stage = Stage::new();
        let daemon = stage.start(0, options, |stage| {
            // SAFETY: nothing in this process owns them.
            (0..3).for_each(|descriptor| _ = unsafe { libc::close(descriptor) });
            let is_done = AtomicBool::new(false);
            thread::scope(|scope| {
                scope.spawn(|| {
                    while !is_done.load(SeqCst) {
                        assert!(!(0..3).any(print_to));
                    }
                });
                let (db, reader) = (stage.open(""), stage.open("read_only=true"));
                (0..300).for_each(|_| stage.lane(0).write(&db).unwrap());
                db.compact().and_then(|()| db.backup(stage.folder.join("backup"))).unwrap();
                stage.lane(0).checker().check(&reader);
                is_done.store(true, SeqCst);
            });
        });
        daemon.finish();
        stage.lane(0).checker().check(&stage.open(""));
        [stage.store(), stage.folder.join("backup")].iter().for_each(|store| assert_sound(store));
    }
}
