//! Each layer imports only from the layers below it. `src/lib.rs` lists the layers from top to bottom.

use std::fs;
use std::path::{Path, PathBuf};

/// Only code in `sys/` may contain these strings.
const SYSTEM_CALLS: [&str; 5] = ["libc::", "rustix::", "memmap2::", "os::linux", "\"/proc/"];

fn layers() -> Vec<String> {
    let root = fs::read_to_string("src/lib.rs").unwrap();
    let modules =
        root.lines().filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';'));
    modules.filter(|name| !["fuzzing", "tests"].contains(name)).map(String::from).collect()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// Returns the rule that `line` breaks, if any. `allowed` lists the line's own layer, then the layers below it.
fn violation(line: &str, depth: usize, allowed: &[String]) -> Option<&'static str> {
    let code = line.split("//").next().unwrap();
    let is_below = |path: &str| allowed.iter().any(|layer| path.split([':', ';', ')']).next() == Some(layer));
    if !code.split("crate::").skip(1).all(is_below) {
        Some("names a higher layer, or the crate's root")
    } else if code.contains(&"super::".repeat(depth)) && !code.starts_with(' ') {
        Some("leaves its layer through `super`")
    } else if allowed[0] != "sys" && SYSTEM_CALLS.iter().any(|call| code.contains(call)) {
        Some("calls the system from outside sys/")
    } else {
        None
    }
}

#[test]
fn imports_point_down_and_only_sys_calls_the_system() {
    let layers = layers();
    let mut violations = Vec::new();
    for (place, layer) in layers.iter().enumerate() {
        for file in files(&Path::new("src").join(layer)).into_iter().filter(|file| !file.ends_with("tests.rs")) {
            let depth = file.components().count() - 1 - usize::from(file.ends_with("mod.rs"));
            for (number, line) in (1..).zip(fs::read_to_string(&file).unwrap().lines()) {
                violations.extend(
                    violation(line, depth, &layers[place..]).map(|violation| format!("{file:?}:{number} {violation}")),
                );
            }
        }
    }
    assert!(violations.is_empty(), "{}", violations.join("\n"));
}

#[test]
fn every_folder_is_a_layer_that_the_manual_explains() {
    let layers = layers();
    let manual = fs::read_to_string("docs/architecture.md").unwrap();
    for name in fs::read_dir("src").unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()) {
        assert!(layers.contains(&name) || ["lib.rs", "bin", "fuzzing", "tests"].contains(&&*name), "src/{name}");
    }
    let places: Vec<_> = layers.iter().map(|layer| manual.find(&format!("| `{layer}/`")).expect(layer)).collect();
    assert!(places.is_sorted());
}

#[test]
fn each_kind_of_violation_is_found() {
    let from_log = ["log".to_owned(), "sys".to_owned()];
    assert_eq!(violation("use crate::sys::cpu; // not crate::api::Db", 2, &from_log), None);
    for line in ["use crate::api::Db;", "use crate::{Error};", "use super::super::api;", "libc::gettid()"] {
        assert!(violation(line, 2, &from_log).is_some(), "{line}");
    }
}
