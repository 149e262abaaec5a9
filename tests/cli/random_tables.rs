//! Property test: a random table, saved in any common style, either loads unchanged or is refused with an error that
//! gives the line number and a remedy.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::sandbox::{Sandbox, for_each_seed};

const NAMES: [&str; 4] = ["sku", "unit price", "note", "qty"];
const CELLS: [&str; 14] = [
    "",
    "7",
    "1.50",
    "tea",
    "Zoë",
    "green tea",
    "note",
    "SKU",
    "pipe 12\"",
    "\"Best ever",
    "a,b",
    "a;b|c",
    "x\ty",
    "two\nlines",
];
const REMEDIES: [&str; 4] = ["pass --", "move the header", "remove the line", "choose with --"];

/// The cells under `NAMES`. The first is the key.
type Row = Vec<String>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quotes {
    WhereNeeded,
    Everywhere,
    Nowhere,
}

#[derive(Debug)]
struct Saved {
    text: String,
    rows: Vec<Row>,
    /// The text is unambiguous, so the test fails if `load` refuses it.
    must_load: bool,
}

fn make_row(random: &mut Rng, number: usize, columns: usize) -> Row {
    let key = format!("{}{number}", random.choice(["A", "z", "00"]).unwrap());
    loop {
        let cells: Vec<_> = (1..columns).map(|_| random.choice(CELLS).unwrap().to_owned()).collect();
        // A row with only a key looks like a title, and a row with several column names looks like a header.
        let names = cells.iter().filter(|cell| NAMES.contains(&cell.to_lowercase().as_str())).count();
        if names < 2 && cells.iter().any(|cell| !cell.is_empty()) {
            return [vec![key], cells].concat();
        }
    }
}

fn respell(random: &mut Rng, name: &str) -> String {
    match random.u8(..4) {
        0 => name.to_uppercase(),
        1 => name[..1].to_uppercase() + &name[1..],
        _ => name.to_owned(),
    }
}

/// Generates one of the files that are concatenated. Its keys are numbered from `first_number`.
fn save_part(random: &mut Rng, columns: usize, first_number: usize, has_header: bool) -> Saved {
    let separator = random.choice([",", ";", "\t", "|"]).unwrap();
    // CSV requires quotes, so `Quotes::Nowhere` is only used with the other separators.
    let styles = if ",;".contains(separator) { 2 } else { 3 };
    let quotes = [Quotes::WhereNeeded, Quotes::Everywhere, Quotes::Nowhere][random.usize(..styles)];
    // Only the first part may be sorted. Rows above a later header would look like rows of the previous part.
    let is_sorted = has_header && first_number == 0 && random.u8(..5) == 0;
    let mut order: Vec<_> = (0..columns).collect();
    if has_header && random.bool() {
        random.shuffle(&mut order);
    }
    let write = |row: &Row| {
        let cell =
            |&column: &usize| match (quotes, row[column].contains(['"', '\n']) || row[column].contains(separator)) {
                (Quotes::Nowhere, _) | (Quotes::WhereNeeded, false) => row[column].clone(),
                _ => format!("\"{}\"", row[column].replace('"', "\"\"")),
            };
        order.iter().map(cell).collect::<Vec<_>>().join(separator) + "\n"
    };

    let mut rows: Vec<_> =
        (0..random.usize(1..6)).map(|index| make_row(random, first_number + index, columns)).collect();
    for cell in rows.iter_mut().flatten() {
        if quotes == Quotes::Nowhere || is_sorted {
            *cell = cell.replace(separator, " ").replace('\n', " ");
        }
    }
    let header: Row = NAMES[..columns].iter().map(|name| respell(random, name)).collect();
    let mut lines: Vec<_> = has_header.then_some(&header).into_iter().chain(&rows).map(write).collect();
    if is_sorted {
        lines.sort();
    }
    let title = match random.u8(..8) {
        0 => "Stock report\n".to_owned(),
        1 => "Stock report, spring\n\n".to_owned(),
        2 => format!("Stock report{}\n", separator.repeat(columns - 1)),
        _ => String::new(),
    };
    let has_stray_quote = quotes == Quotes::Nowhere && rows.iter().flatten().any(|cell| cell.starts_with('"'));
    // Without a header, another separator in every line could be the true one.
    let has_other_possible_separator =
        [",", ";", "\t", "|"].iter().any(|&other| other != separator && lines.iter().all(|line| line.contains(other)));
    let is_clear = if has_header {
        title.is_empty() || first_number == 0
    } else {
        title.is_empty() && !has_other_possible_separator
    };
    let must_load = !is_sorted && !has_stray_quote && is_clear;
    Saved { text: title + &lines.concat(), rows, must_load }
}

fn check(seed: u64) -> bool {
    let mut random = Rng::with_seed(seed);
    let columns = random.usize(2..=NAMES.len());
    let has_header = random.u8(..4) > 0;
    let mut saved = save_part(&mut random, columns, 0, has_header);
    while has_header && random.u8(..3) == 0 {
        let part = save_part(&mut random, columns, saved.rows.len(), true);
        saved.text += random.choice(["", "\n", "\u{feff}"]).unwrap();
        saved.text += &part.text;
        saved.rows.extend(part.rows);
        saved.must_load &= part.must_load;
    }
    let line_end = random.choice(["\n", "\r\n", "\r"]).unwrap();
    let text = saved.text.replace('\n', line_end);
    let sandbox = Sandbox::new();
    sandbox.save(&mut random, "table", &text);

    let is_whole = has_header && random.bool();
    let flags = match (has_header, is_whole) {
        (false, _) => "--no-header",
        (true, true) => "--key sku",
        (true, false) => "--key sku --value unit_price",
    };
    let run = sandbox.run(&format!("hashkv load store table {flags}"));
    let case = format!("failed with HASHKV_SEED={seed}: {flags}\n{}\n{run:?}", saved.text);
    if run.status != 0 {
        assert!(run.status == 2 && !saved.must_load && !sandbox.path("store").exists(), "{case}");
        let refusal = run.stderr.lines().last().unwrap();
        assert!(refusal.contains(": line ") && REMEDIES.iter().any(|remedy| refusal.contains(remedy)), "{case}");
        return false;
    }
    let expected = saved.rows.iter().map(|row| {
        let cells = NAMES.iter().zip(row).map(|(&name, cell)| (name.to_owned(), cell.replace('\n', line_end)));
        (row[0].clone(), cells.filter(|(name, _)| is_whole || name == NAMES[1]).collect())
    });
    let found = sandbox.pairs("store").into_iter().map(|pair| {
        let (key, value) = pair.split_once('=').unwrap();
        let cells = match is_whole {
            true => serde_json::from_str(value).unwrap(),
            false => BTreeMap::from([(NAMES[1].to_owned(), value.to_owned())]),
        };
        (key.to_owned(), cells)
    });
    assert_eq!(BTreeMap::from_iter(found), BTreeMap::from_iter(expected), "{case}");
    true
}

#[test]
fn no_row_is_dropped_merged_or_given_to_the_wrong_column() {
    for_each_seed(400, check);
}
