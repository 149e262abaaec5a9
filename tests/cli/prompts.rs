//! The confirmation prompts that appear before an option evicts keys or decompresses a store.

use hashkv::Writer;

use crate::sandbox::{Run, Sandbox, random_bytes};

fn answer(sandbox: &Sandbox, command: &str, word: &str) -> Run {
    sandbox.run(&format!("echo {word} | script --quiet --return --command 'hashkv {command}' /dev/null"))
}

#[track_caller]
fn assert_prompts_and_stops(sandbox: &Sandbox, command: &str, phrase: &str) {
    let run = answer(sandbox, command, "n");
    assert!(run.status == 1 && run.stdout.contains(phrase) && run.stdout.contains("[y/N]"), "{command}: {run:?}");
}

#[track_caller]
fn assert_no_prompt(sandbox: &Sandbox, command: &str) {
    let run = answer(sandbox, command, "n");
    assert!(run.status == 0 && !run.stdout.contains("[y/N]"), "{command}: {run:?}");
}

#[test]
fn every_writing_command_asks_before_a_size_limit_evicts() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("s", "segment_size=64KiB");
    for key in 0..300 {
        db.put(key.to_string().as_bytes(), &random_bytes(10_000)).unwrap();
    }
    db.close().unwrap();
    sandbox.write("rows", "key,value\na,1\n");
    sandbox.write("large", random_bytes(3 << 20));
    let before = sandbox.contents("s");
    for command in ["put s k v", "expire s 1 1h", "delete s 1", "clear s", "drop s -n x", "load s rows", "compact s"] {
        assert_prompts_and_stops(&sandbox, &format!("{command} -o max_size=1MiB"), "evict");
    }
    assert_prompts_and_stops(&sandbox, "put s k --file large -o max_size=5MiB", "evict");
    for command in ["stats s", "clear s --dry-run", "put new k v", "load newer rows"] {
        assert_no_prompt(&sandbox, &format!("{command} -o max_size=1MiB"));
    }
    assert_no_prompt(&sandbox, "compact s -o max_size=1GiB");
    assert!(sandbox.contents("s") == before);

    sandbox.ok("for copy in agreed flagged scripted; do hashkv backup s $copy; done");
    assert_eq!(answer(&sandbox, "put agreed k v -o max_size=1MiB", "y").status, 0);
    assert_no_prompt(&sandbox, "put flagged k v -o max_size=1MiB --yes");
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
    assert_no_prompt(&sandbox, "compact s");
    let compress = || assert_no_prompt(&sandbox, "compact s -o compression=zstd");
    compress();
    compress();
    assert_prompts_and_stops(&sandbox, "compact s", "decompress");
    assert!(ratio() > 1.5);
    assert!(answer(&sandbox, "compact s", "y").status == 0 && ratio() == 1.0);
    compress();
    assert_no_prompt(&sandbox, "compact s --yes");
    assert_eq!(ratio(), 1.0);
}
