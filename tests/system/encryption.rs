//! Encrypted stores in forked processes.

use std::collections::HashSet;
use std::fs;

use hashkv::{Db, Options, Reader, Secret, Writer};

use crate::fixture::in_own_process;
use crate::forks::Fork;

#[test]
fn forked_writers_need_no_key_and_never_repeat_their_parents_nonces() {
    in_own_process("", |fixture| {
        let mut options: Options = "shared=true".parse().unwrap();
        options.secret = Some(Secret::key(&[1; 32]).unwrap());
        let db = Db::open(fixture.store(), options).unwrap();
        let write = |writer: u8| (0..100).for_each(|number| db.put(&[writer, number], b"1").unwrap());
        write(0);
        let children = [1, 2].map(|writer| Fork::new(|| write(writer)));
        write(3);
        children.into_iter().for_each(Fork::finish);
        assert_eq!((db.count().unwrap(), db.get(&[2, 99]).unwrap()), (400, Some(b"1".to_vec())));
        db.close().unwrap();

        let paths = fs::read_dir(fixture.store()).unwrap().map(|entry| entry.unwrap().path());
        let log = paths.filter(|path| path.extension().is_some_and(|extension| extension == "log")).min().unwrap();
        // A record has 14 bytes of header, the key's digest, the nonce, the tag, the key's length, the key and the value.
        let bytes = fs::read(log).unwrap();
        let records = bytes[64..].chunks(14 + 16 + 16 + 32 + 2 + 2 + 1).take(400);
        let nonces: HashSet<&[u8]> = records.filter(|record| record[5] == 0x20).map(|record| &record[30..46]).collect();
        assert_eq!(nonces.len(), 400);
    });
}
