use serde_json::Value;

use crate::sandbox::Sandbox;

#[test]
fn each_workload_runs_its_mix_of_operations_and_leaves_no_files() {
    let sandbox = Sandbox::new();
    let report = sandbox.ok("hashkv bench scratch --keys 500 --operations 4000 --threads 3 --json");
    let mixes =
        [("write-heavy", 0.9, 500), ("read-heavy", 0.05, 500), ("balanced", 0.5, 500), ("write-only", 1.0, 4000)];
    assert_eq!(report.lines().count(), mixes.len());
    for (line, (name, write_share, keys)) in report.lines().zip(mixes) {
        let figures: Value = serde_json::from_str(line).unwrap();
        let figure = |name: &str| figures[name].as_f64().unwrap();
        assert!(figures["workload"] == name && figures["keys"] == keys && figures["operations"] == 4000, "{line}");
        assert!((figure("writes") / 4000.0 - write_share).abs() < 0.03, "{line}");
        assert!([1.0, figure("p50_ns"), figure("p99_ns"), figure("p999_ns")].is_sorted(), "{line}");
        assert!(figure("write_amplification") >= 1.0 && figure("space_amplification") >= 1.0, "{line}");
    }
    assert_eq!(sandbox.ok("ls -A"), "");
}

#[test]
fn an_existing_store_is_never_touched() {
    let sandbox = Sandbox::new();
    let before = sandbox.ok("hashkv put s k v; cksum s/*; ls -A s");
    sandbox.expect_stderr("hashkv bench s --keys 10 --operations 10", 2, &["not empty"]);
    assert_eq!(sandbox.ok("cksum s/*; ls -A s"), before);
}

#[test]
fn a_mistyped_path_is_not_created_and_an_empty_folder_stays() {
    let sandbox = Sandbox::new();
    sandbox.expect_stderr("hashkv bench mnt/scratch --keys 10 --operations 10", 2, &["cannot create"]);
    sandbox.ok("mkdir empty; hashkv bench empty --keys 10 --operations 10 --workload balanced");
    assert_eq!(sandbox.ok("find ."), ".\n./empty\n");
}
