//! What a terminal is asked before an option evicts keys or decompresses a store.

use hashkv::Writer;

use crate::sandbox::{Run, Sandbox, noise};

fn answer(sandbox: &Sandbox, command: &str, word: &str) -> Run {
    sandbox.run(&format!("echo {word} | script --quiet --return --command 'hashkv {command}' /dev/null"))
}

#[track_caller]
fn declined(sandbox: &Sandbox, command: &str, phrase: &str) {
    let run = answer(sandbox, command, "n");
    assert!(run.status == 1 && run.stdout.contains(phrase) && run.stdout.contains("[y/N]"), "{command}: {run:?}");
}

#[track_caller]
fn unasked(sandbox: &Sandbox, command: &str) {
    let run = answer(sandbox, command, "n");
    assert!(run.status == 0 && !run.stdout.contains("[y/N]"), "{command}: {run:?}");
}

#[test]
fn every_writing_command_asks_before_a_size_limit_evicts() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("s", "segment_size=64KiB");
    (0..300).for_each(|key| db.put(key.to_string().as_bytes(), &noise(10_000)).unwrap());
    db.close().unwrap();
    sandbox.write("rows", "key,value\na,1\n");
    sandbox.write("large", noise(3 << 20));
    let before = sandbox.contents("s");
    for command in ["put s k v", "expire s 1 1h", "delete s 1", "clear s", "drop s -n x", "load s rows", "compact s"] {
        declined(&sandbox, &format!("{command} -o max_size=1MiB"), "evict");
    }
    declined(&sandbox, "put s k --file large -o max_size=5MiB", "evict");
    for command in ["stats s", "clear s --dry-run", "put new k v", "load newer rows"] {
        unasked(&sandbox, &format!("{command} -o max_size=1MiB"));
    }
    unasked(&sandbox, "compact s -o max_size=1GiB");
    assert!(sandbox.contents("s") == before);

    sandbox.ok("for copy in agreed flagged scripted; do hashkv backup s $copy; done");
    assert_eq!(answer(&sandbox, "put agreed k v -o max_size=1MiB", "y").status, 0);
    unasked(&sandbox, "put flagged k v -o max_size=1MiB --yes");
    sandbox.ok("hashkv put scripted k v -o max_size=1MiB");
    for store in ["agreed", "flagged", "scripted"] {
        assert!(sandbox.contents(store)[""].len() < 150, "{store}");
    }
}

#[test]
fn compact_asks_before_it_decompresses() {
    let sandbox = Sandbox::new();
    let ratio = || sandbox.open("s", "read_only=true").stats().unwrap().compression_ratio;
    let rows = (0..10_000).map(|key| format!("{key},{}\n", format!("order {key} was sent to the customer ").repeat(6)));
    sandbox.write("rows", rows.collect::<String>());
    sandbox.ok("hashkv load s rows --no-header");
    unasked(&sandbox, "compact s");
    let compress = || unasked(&sandbox, "compact s -o compression=zstd");
    compress();
    compress();
    declined(&sandbox, "compact s", "decompress");
    assert!(ratio() > 1.5);
    assert!(answer(&sandbox, "compact s", "y").status == 0 && ratio() == 1.0);
    compress();
    unasked(&sandbox, "compact s --yes");
    assert_eq!(ratio(), 1.0);
}
