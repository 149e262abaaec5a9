//! Turns results into Markdown tables and a chart.

mod chart;
mod page;

use indexmap::IndexSet;

pub use self::page::rewrite_page;
use crate::results::{Entry, Results};
use crate::scenarios::{self, Scenario};
use crate::stores::Kind;

/// Every table, and how the stores were set up.
pub fn full(results: &Results) -> String {
    heading(&conditions(results)) + &tables(|scenario| measured_table(results, scenario))
}

/// A table for each scenario, as a partial run prints them.
pub fn summary(results: &Results, scenarios: &[&Scenario]) -> String {
    heading(&conditions(results)) + &scenarios.iter().map(|each| scenario_table(results, each)).collect::<String>()
}

fn conditions(results: &Results) -> String {
    format!("{}. {} keys", results.machine, format_number(results.keys as f64))
}

const AFTER_CONDITIONS: &str = " of 16 bytes, values of 100, unless stated.";

fn heading(conditions: &str) -> String {
    format!(
        "{conditions}{AFTER_CONDITIONS}\n\
         † redb's commits here do not survive a kill; for that it needs an fsync each.\n\n"
    )
}

fn has_peers(scenario: &Scenario) -> bool {
    scenario.stores.iter().any(|store| Kind::PEERS.contains(store))
}

/// Lays out each scenario's text. Comparisons with other stores come first.
fn tables(text_of: impl Fn(&Scenario) -> Option<String>) -> String {
    let (compared, alone): (Vec<&Scenario>, Vec<&Scenario>) = scenarios::ALL.iter().partition(|each| has_peers(each));
    let [compared, alone] = [compared, alone].map(|group| group.into_iter().filter_map(&text_of).collect::<String>());
    let stores = [Kind::Hashkv, Kind::Floor].iter().chain(Kind::PEERS);
    let settings = stores.map(|store| vec![store.name().into(), store.settings().into()]);
    let settings = table(&["Store", "Settings"], "---", settings);
    format!(
        "{compared}### hashkv alone\n\nThe tables from here on measure no other store.\n\n{alone}### Settings\n\n{settings}"
    )
}

/// A scenario's table, if hashkv was measured.
fn measured_table(results: &Results, scenario: &Scenario) -> Option<String> {
    let entry = results.entry(scenario.name, Kind::Hashkv)?;
    let measured = !entry.samples.is_empty() || entry.failure.is_some();
    measured.then(|| scenario_table(results, scenario))
}

fn entries<'a>(results: &'a Results, scenario: &Scenario) -> Vec<(Kind, &'a Entry)> {
    scenario.columns().filter_map(|store| Some((store, results.entry(scenario.name, store)?))).collect()
}

fn scenario_table(results: &Results, scenario: &Scenario) -> String {
    let entries = entries(results, scenario);
    if entries.is_empty() {
        return String::new();
    }
    let figures: IndexSet<_> = entries.iter().flat_map(|(_, entry)| entry.samples.keys()).collect();
    let has_peers = entries[0].0 == Kind::Hashkv
        && entries.iter().any(|(store, _)| Kind::PEERS.contains(store))
        && figures.iter().any(|figure| figure.ends_with(", ns"));

    let has_baseline = results.entry(scenario.name, Kind::Baseline).is_some_and(|entry| !entry.samples.is_empty());

    let mut header = vec![""];
    header.extend(entries.iter().map(|(store, _)| match store {
        Kind::Redb if !scenario.syncs_every_store() => "redb †",
        _ => store.name(),
    }));
    if has_peers {
        header.push("× best peer");
    }
    if has_baseline {
        header.push("× baseline");
    }
    let rows = figures.into_iter().map(|figure| {
        let mut row = vec![figure.clone()];
        row.extend(entries.iter().map(|(_, entry)| entry.median(figure).map_or("".into(), format_number)));
        let speedup_cell = |others| speedup(results, scenario, figure, others).map_or("".into(), format_number);
        if has_peers {
            row.push(speedup_cell(Kind::PEERS));
        }
        if has_baseline {
            row.push(speedup_cell(&[Kind::Baseline]));
        }
        row
    });
    format!("### {} ({})\n\n{}", scenario.title, notes(scenario, &entries), table(&header, "--:", rows))
}

/// For a figure that is a time, returns the best time of `others` divided by hashkv's. Below 1, hashkv is slower.
fn speedup(results: &Results, scenario: &Scenario, figure: &str, others: &[Kind]) -> Option<f64> {
    let median = |&store| results.median(scenario.name, store, figure);
    let best = others.iter().filter_map(median).min_by(f64::total_cmp)?;
    figure.ends_with(", ns").then_some(best / median(&Kind::Hashkv)?)
}

/// The note in a table's heading: the command, the number of runs, and any unusual options or failures.
fn notes(scenario: &Scenario, entries: &[(Kind, &Entry)]) -> String {
    let runs = entries.iter().flat_map(|(_, entry)| entry.samples.values().map(Vec::len)).min();
    let mut notes = match runs.unwrap_or(0) {
        0 | 1 => format!("`bench {}`, one run", scenario.name),
        runs => format!("`bench {}`, median of {runs}", scenario.name),
    };
    if entries.iter().any(|(_, entry)| entry.started != entries[0].1.started) {
        notes += "; not measured side by side";
    }
    for (store, entry) in entries {
        if *store == Kind::Hashkv && !entry.hashkv_options.is_empty() {
            notes += &format!("; **hashkv ran with `{}`**", entry.hashkv_options);
        }
        if let Some(failure) = &entry.failure {
            notes += &format!("; **failed: {failure}**");
        }
    }
    notes
}

/// A Markdown table, padded so that it also reads well in a terminal. `rule` aligns all columns
/// but the first.
fn table(header: &[&str], rule: &str, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    const WIDEST_PADDED: usize = 70;
    let mut lines = vec![header.iter().map(|&title| title.to_owned()).collect::<Vec<_>>()];
    lines.push((0..header.len()).map(|column| if column == 0 { "---" } else { rule }.into()).collect());
    lines.extend(rows);
    let widest = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let mut text = String::new();
    for line in &lines {
        for (column, cell) in line.iter().enumerate() {
            let width = widest(column).filter(|&width| width <= WIDEST_PADDED).unwrap_or(0);
            let right = column > 0 && rule.ends_with(':');
            text += &if right { format!("| {cell:>width$} ") } else { format!("| {cell:width$} ") };
        }
        text += "|\n";
    }
    text + "\n"
}

/// Formats with at least three significant digits, and with thousands separators.
fn format_number(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        ..0.1 => format!("{value:.4}"),
        ..1.0 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => {
            let mut digits = format!("{value:.0}");
            for position in (1..digits.len()).rev().skip(2).step_by(3) {
                digits.insert(position, ',');
            }
            digits
        }
    }
}
