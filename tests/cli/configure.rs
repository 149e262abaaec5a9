use hashkv::Writer;

use crate::sandbox::Sandbox;

#[test]
fn configure_creates_a_store_merges_options_and_resets_them() {
    let sandbox = Sandbox::new();
    sandbox.expect_stderr("hashkv configure shop", 2, &["no store"]);
    assert_eq!(sandbox.ok("hashkv configure shop -o shared=true -o sync=always"), "sync=always\nshared=true\n");
    assert_eq!(sandbox.ok("hashkv configure shop -o sync=interval -o ordered=true"), "shared=true\nordered=true\n");
    sandbox.expect_stderr("hashkv configure shop -o colour=red", 2, &["unknown option"]);
    sandbox.ok("echo damage > shop/hashkv.options");
    assert_eq!(sandbox.ok("hashkv configure shop --reset -o mmap=false"), "mmap=false\n");
    sandbox.expect_stderr("hashkv configure shop --reset", 0, &["no saved options"]);
    sandbox.ok("hashkv put shop key value -o max_size=1MiB");
}

#[test]
fn commands_beside_a_writer_need_no_options_and_a_restore_brings_them_back() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("shop", "shared=true,compression=zstd");
    db.save_options().unwrap();
    db.put(b"key", &[7; 100_000]).unwrap();
    assert!(sandbox.ok("hashkv compact shop").contains("times smaller"));
    sandbox.expect_stderr("hashkv put shop key value -o max_size=1MiB", 2, &["hashkv configure"]);
    sandbox.ok("hashkv backup shop backup; hashkv restore backup restored");
    assert_eq!(sandbox.ok("hashkv configure restored"), "shared=true\ncompression=zstd\n");
}
