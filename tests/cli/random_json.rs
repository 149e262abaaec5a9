//! Property tests: random rows load unchanged from every common JSON layout, and invalid JSON does not load.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::sandbox::{Sandbox, for_each_seed};

const PIECES: [&str; 12] = ["tea", " ", "\"", "\\", "\n", "\0", "]", "}", ",", "é", "🫖", "sixteen plain bytes"];

fn make_text(random: &mut Rng) -> String {
    (0..random.usize(..4)).map(|_| random.choice(PIECES).unwrap()).collect()
}

fn make_value(random: &mut Rng, depth: u8) -> Value {
    match random.u8(..if depth == 0 { 4 } else { 7 }) {
        0 => [json!(null), json!(true), json!(false), json!(-1.5e-9), json!(0), json!(70)][random.usize(..6)].clone(),
        1..4 => make_text(random).into(),
        4 => (0..random.usize(..3)).map(|_| make_value(random, depth - 1)).collect(),
        5 => json!([{"in a list": make_value(random, depth - 1)}]),
        _ => (0..random.usize(..3)).map(|_| (make_text(random), make_value(random, depth - 1))).collect(),
    }
}

fn write(random: &mut Rng, value: &Value) -> String {
    let text = if random.bool() { value.to_string() } else { serde_json::to_string_pretty(value).unwrap() };
    // As Python writes it.
    if random.bool() { text.replace('é', "\\u00e9").replace('🫖', "\\ud83e\\uded6") } else { text }
}

fn check(seed: u64) -> bool {
    let random = &mut Rng::with_seed(seed);
    let pairs: BTreeMap<_, _> = (0..random.usize(1..5))
        .map(|number| (format!("{number}{}", make_text(random)), make_value(random, 3)))
        .collect();
    let rows: Vec<_> = pairs.iter().map(|(key, value)| json!({"user": {"id": key}, "v": value})).collect();
    let by_field = "--key user.id --value v";
    let (text, flags) = match random.u8(..6) {
        0 => (rows.iter().map(|row| format!("{row}\n")).collect(), by_field),
        1 => (rows.iter().map(|row| serde_json::to_string_pretty(row).unwrap() + "\n").collect(), by_field),
        2 => (write(random, &json!(rows)), by_field),
        3 => (rows.chunks(2).map(|page| write(random, &json!(page)) + "\n\u{feff}").collect(), by_field),
        4 => (write(random, &json!({"a": [7], "r": {"rows": rows}, "z": 1})), "--rows r.rows --key user.id --value v"),
        _ => (write(random, &json!(pairs)), ""),
    };
    let sandbox = Sandbox::new();
    let line_end = random.choice(["\n", "\r\n", "\r", "\n\n"]).unwrap();
    sandbox.save(random, "input", &text.replace('\n', line_end));
    let run = sandbox.run(&format!("hashkv load store input {flags}"));
    let case = format!("failed with HASHKV_SEED={seed}: {flags}\n{text}\n{run:?}");
    if run.status != 0 {
        let has_list =
            pairs.values().any(|value| value.as_array().is_some_and(|list| list.first().is_some_and(Value::is_object)));
        assert!(flags.is_empty() && has_list && run.stderr.contains("--map"), "{case}");
        sandbox.ok("hashkv load store input --map");
    }
    let found = &sandbox.contents("store")[""];
    assert_eq!(found.len(), pairs.len(), "{case}");
    for (key, value) in &pairs {
        let stored = str::from_utf8(&found[key.as_bytes()].0).unwrap();
        match value.as_str() {
            Some(text) => assert_eq!(stored, text, "{case}"),
            None => assert!(
                serde_json::from_str::<Value>(stored).unwrap() == *value && !stored.contains(['\r', '\n']),
                "{case}"
            ),
        }
    }
    run.status == 0
}

#[test]
fn every_layout_gives_the_same_rows() {
    for_each_seed(200, check);
}

#[test]
fn a_line_loads_only_if_serde_json_accepts_it() {
    let random = &mut Rng::with_seed(1);
    let mut file = String::from("{\"id\":\"first\"}\n");
    let mut expected = vec!["first={\"id\":\"first\"}".to_owned()];
    for number in 0..20_000 {
        let mut value: Vec<_> = make_value(random, 3).to_string().chars().collect();
        let at = random.usize(..value.len());
        let letter = random.choice("{}[]\",:\\ \t0-.eEu+tx".chars().collect::<Vec<_>>()).filter(|_| random.u8(..4) > 0);
        value.splice(at..at + random.usize(..2), letter);
        let line = format!("{{\"id\":{number},\"v\":{}}}", String::from_iter(value));
        if serde_json::from_str::<&RawValue>(&line).is_ok() {
            expected.push(format!("{number}={line}"));
        }
        file += &(line + "\n");
    }
    assert!((5_000..15_000).contains(&expected.len()));
    let mut found = crate::sandbox::loaded(file, "--key id --skip-bad-rows");
    found.sort();
    expected.sort();
    assert_eq!(found.iter().zip(&expected).find(|(found, expected)| found != expected), None);
    assert_eq!(found.len(), expected.len());
}
