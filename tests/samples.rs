//! `make test` runs every code sample in the manual.

use std::fs;
use std::process::Command;

const ALL: usize = usize::MAX;

/// A page, a language, how many of its blocks in that language are run, and the test that runs them.
const RUNNERS: &[(&str, &str, usize, &str)] = &[
    ("README.md", "pycon", ALL, "python/tests/tutorial.py"),
    ("docs/c.md", "c", 1, "tests/c/common.sh"),
    ("docs/c.md", "cmake", 1, "tests/c/common.sh"),
    ("docs/c.md", "sh", 1, "tests/c/common.sh"),
    ("docs/changes.md", "rust", ALL, "src/lib.rs"),
    ("docs/command-line.md", "console", ALL, "tests/cli/manual.rs"),
    ("docs/command-line.md", "sh", ALL, "tests/cli/manual.rs"),
    ("docs/encryption.md", "rust", ALL, "src/lib.rs"),
    ("docs/encryption.md", "sh", ALL, "tests/cli/manual.rs"),
    ("docs/guide.md", "rust", ALL, "src/lib.rs"),
    ("docs/java.md", "java", ALL, "bindings/java/core/src/test/java/org/hashkv/TutorialTest.java"),
    ("docs/java.md", "sh", ALL, "bindings/java/core/src/test/java/org/hashkv/TutorialTest.java"),
    (
        "docs/kafka-streams.md",
        "java",
        ALL,
        "bindings/java/kafka-streams/src/test/java/org/hashkv/kafka/ManualTest.java",
    ),
    ("docs/processes.md", "rust", ALL, "src/lib.rs"),
    ("docs/processes.md", "text", 1, "tests/cli/manual.rs"),
    ("docs/python.md", "pycon", ALL, "python/tests/tutorial.py"),
    ("docs/recipes.md", "pycon", ALL, "python/tests/tutorial.py"),
    ("docs/replication.md", "sh", ALL, "tests/cli/manual.rs"),
    ("docs/spring.md", "java", ALL, "bindings/java/spring/src/test/java/org/hashkv/spring/ManualTest.java"),
];

/// The name and the text of each page.
fn pages() -> impl Iterator<Item = (String, String)> {
    let docs = fs::read_dir("docs").unwrap().map(|entry| entry.unwrap().path().display().to_string());
    let names = docs.filter(|name| name.ends_with(".md")).chain(["README.md".to_owned()]);
    names.map(|name| (name.clone(), fs::read_to_string(name).unwrap()))
}

/// Samples that only build or benchmark are not run. Another test checks that their `make` targets exist.
fn is_build_script(language: &str, code: &str) -> bool {
    language == "sh" && code.lines().all(|line| line.starts_with("make ") || line.starts_with("build/bench/"))
}

#[test]
fn every_sample_has_a_test_that_runs_it() {
    for (page, text) in pages() {
        let mut seen = Vec::new();
        for block in text.split("```").skip(1).step_by(2) {
            let (language, code) = block.split_once('\n').unwrap();
            seen.push(language);
            let number = seen.iter().filter(|earlier| **earlier == language).count();
            let is_run = RUNNERS.iter().any(|runner| (runner.0, runner.1) == (&page, language) && number <= runner.2);
            let is_diagram = language == "mermaid";
            assert!(
                is_run || is_diagram || is_build_script(language, code),
                "no test runs this sample of {page}:\n{block}"
            );
        }
    }
    for (page, _, _, test) in RUNNERS {
        let name = page.trim_start_matches("docs/");
        assert!(fs::read_to_string(test).unwrap().contains(name), "{test} does not read {page}");
    }
}

#[test]
fn every_make_target_that_a_page_names_exists() {
    for (page, text) in pages() {
        // Text between backticks is code, whether it is a fenced block or inline.
        let commands = text.split('`').skip(1).step_by(2).flat_map(str::lines);
        for target in commands.filter_map(|command| command.strip_prefix("make ")?.split(' ').next()) {
            let dry_run = Command::new("make").args(["--dry-run", target]).output().unwrap();
            assert!(dry_run.status.success(), "{page}: {}", String::from_utf8_lossy(&dry_run.stderr));
        }
    }
}
