//! After `compact`, no file holds a key or a value that was deleted, overwritten or has expired, whatever the options.

use std::collections::HashSet;
use std::fs;
use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use hashkv::{Db, Reader, Writer};

use crate::common::{assert_no_damage, draw, for_each_seed, wait_until};

const PEOPLE: usize = 1_500;
const SECRET_LEN: usize = 12;

struct Person {
    key: String,
    secret: String,
}

impl Person {
    fn new(rng: &mut Rng) -> Self {
        let mut random = || (0..SECRET_LEN).map(|_| rng.alphanumeric()).collect();
        Self { key: random(), secret: random() }
    }

    /// Every hundredth is long enough to be a blob under some options.
    fn value(&self, number: usize) -> Vec<u8> {
        let rest = r#""plan":"gold","country":"Germany","newsletter":true,"note":"a customer for many years","#;
        let rest = rest.repeat(if number.is_multiple_of(100) { 10 } else { 1 });
        format!(r#"{{"name":"{}",{rest}"account":"{}"}}"#, self.key, self.secret).into()
    }
}

fn files_with_any(folder: &Path, secrets: &HashSet<&[u8]>) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    // Background work may remove a file meanwhile.
    let has_any = |path| fs::read(path).unwrap_or_default().windows(SECRET_LEN).any(|bytes| secrets.contains(bytes));
    entries.filter(|entry| has_any(entry.path())).map(|entry| entry.file_name().into_string().unwrap()).collect()
}

fn erase_and_search(rng: &mut Rng, options: &str) {
    let folder = tempfile::tempdir().unwrap();
    let open = || Db::open(folder.path(), format!("{options},sync=never,sync_every=off").parse().unwrap()).unwrap();
    let people: Vec<Person> = (0..PEOPLE).map(|_| Person::new(rng)).collect();
    let db = open();
    for (number, person) in people.iter().enumerate() {
        db.put(person.key.as_bytes(), &person.value(number)).unwrap();
    }
    db.compact().unwrap();
    db.close().unwrap();

    let db = open();
    let mut secrets = HashSet::new();
    for (number, Person { key, secret }) in people.iter().enumerate().filter(|(number, _)| number % 5 < 3) {
        match number % 5 {
            0 => assert!(db.delete(key.as_bytes()).unwrap()),
            1 => assert!(db.set_ttl(key.as_bytes(), Some(Duration::from_millis(1))).unwrap()),
            _ => db.put(key.as_bytes(), b"withheld").unwrap(),
        }
        secrets.insert(secret.as_bytes());
        if number % 5 < 2 {
            secrets.insert(key.as_bytes());
        }
    }
    wait_until("the keys have expired", || db.get(people[PEOPLE - 4].key.as_bytes()).unwrap().is_none());
    db.compact().unwrap();
    assert_eq!(files_with_any(folder.path(), &secrets), [""; 0], "with {options}");
    for (number, person) in people.iter().enumerate().filter(|(number, _)| number % 5 >= 3) {
        assert_eq!(db.get(person.key.as_bytes()).unwrap(), Some(person.value(number)));
    }
    db.close().unwrap();
    assert_eq!(files_with_any(folder.path(), &secrets), [""; 0], "after the close, with {options}");
    assert_no_damage(folder.path());
}

#[test]
fn data_is_erased_with_random_options() {
    for_each_seed(6, |seed| {
        let mut rng = Rng::with_seed(seed);
        let options = format!("{},keep_changes=off", draw::options(&mut rng));
        erase_and_search(&mut rng, &options);
    });
}

#[test]
fn data_is_erased_even_if_older_segments_get_garbage_during_the_compaction() {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open(folder.path(), "segment_size=4KiB,auto_compact=false,sync=never".parse().unwrap()).unwrap();
    let put_others = |keys: Range<u32>| keys.for_each(|key| db.put(&key.to_be_bytes(), &[7; 1_000]).unwrap());
    let key = b"secret-key-1";
    put_others(0..400);
    db.put(key, b"value").unwrap();
    put_others(400..410);
    db.delete(key).unwrap();
    let mut next = 0;
    let overwrite_in_next_segment = &mut |_| {
        put_others(next..next + 1);
        next += 5;
        ControlFlow::Continue(())
    };
    db.compact_with_progress(overwrite_in_next_segment).unwrap();
    assert_eq!(files_with_any(folder.path(), &HashSet::from([&key[..]])), [""; 0]);
}

#[cfg(feature = "compression")]
#[test]
fn data_is_erased_with_every_option_on() {
    let options = "compression=zstd,ordered=true,shared=true,max_size=64MiB,blob_threshold=600,compaction_rate=1GiB";
    erase_and_search(&mut Rng::with_seed(0), options);
}
