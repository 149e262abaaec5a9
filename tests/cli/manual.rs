//! The manual's samples, the help and the completions.

use crate::sandbox::Sandbox;

const COMMANDS: &[&str] = &[
    "watch",
    "replicate",
    "replica",
    "configure",
    "put",
    "get",
    "delete",
    "expire",
    "clear",
    "drop",
    "restore",
    "keys",
    "load",
    "dump",
    "stats",
    "compact",
    "verify",
    "repair",
    "rekey",
    "reencrypt",
    "backup",
    "bench",
    "completions",
];

/// Returns the fenced code blocks of a page. The first line of each is its language.
fn blocks(page: &str) -> Vec<&str> {
    page.split("```").skip(1).step_by(2).collect()
}

#[test]
fn every_sample_in_the_manual_runs() {
    run_samples(include_str!("../../docs/command-line.md"));
}

#[test]
fn every_sample_about_replication_runs() {
    run_samples(include_str!("../../docs/replication.md"));
}

#[test]
#[cfg(feature = "encryption")]
fn every_sample_about_encryption_runs() {
    run_samples(include_str!("../../docs/encryption.md"));
}

/// An `sh` block must succeed. In a `console` block, each command must also print what follows it.
fn run_samples(page: &str) {
    let sandbox = Sandbox::new();
    let blocks: Vec<_> = blocks(page).into_iter().filter(|block| !block.starts_with("rust")).collect();
    assert!(!blocks.is_empty());
    for block in blocks {
        if let Some(script) = block.strip_prefix("sh\n") {
            sandbox.ok(script);
            continue;
        }
        for step in block.strip_prefix("console").unwrap().split("\n$ ").skip(1) {
            let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
            assert_eq!(sandbox.ok(&format!("exec 2>&1; {command}")).trim_end(), expected.trim_end(), "{command}");
        }
    }
}

#[test]
fn a_second_writer_gets_the_error_that_the_manual_quotes() {
    let sandbox = Sandbox::new();
    let _holder = sandbox.open("carts", "");
    let path = sandbox.path("carts").display().to_string();
    let blocks = blocks(include_str!("../../docs/processes.md"));
    let quoted = blocks.iter().find_map(|block| block.strip_prefix("text\n")).unwrap();
    let message = quoted.replace("/srv/carts", &path).replace("4182", &std::process::id().to_string());
    sandbox.expect_stderr(&format!("hashkv put '{path}' k v"), 2, &[&message]);
}

#[test]
fn every_command_has_help_with_an_example() {
    let sandbox = Sandbox::new();
    for command in COMMANDS {
        let help = sandbox.ok(&format!("hashkv {command} --help"));
        let (_, examples) = help.split_once("\nExample").unwrap();
        assert!(examples.contains(&format!("hashkv {command}")), "{help}");
    }
    assert_eq!(sandbox.ok("hashkv --version"), format!("hashkv {}\n", env!("CARGO_PKG_VERSION")));
    sandbox.expect_stderr("hashkv", 2, &["Usage"]);
    sandbox.expect_stderr("hashkv lod s", 2, &["load"]);
}

#[test]
fn bash_completes_a_flag() {
    let script = "source <(hashkv completions bash); COMP_WORDS=(hashkv load --enc); COMP_CWORD=2
                  _hashkv hashkv --enc load; echo ${COMPREPLY[@]}";
    assert_eq!(Sandbox::new().ok(script), "--encoding\n");
}
