//! Turns results into Markdown tables and a chart.

mod chart;
mod targets;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use indexmap::IndexSet;

use crate::job::STANDARD_KEYS;
use crate::results::{Entry, Results};
use crate::scenarios::{self, Scenario};
use crate::stores::Kind;

const BEGIN_MARKER: &str = "<!-- begin engine results -->\n";
const END_MARKER: &str = "<!-- end engine results -->";

/// Replaces the text between the page's markers, and writes the chart beside the page.
pub fn rewrite_page(results: &Results, page: &Path) -> Result<()> {
    let text = fs::read_to_string(page).with_context(|| format!("cannot read {}", page.display()))?;
    let lacks = |marker: &str| format!("{} lacks the line {}", page.display(), marker.trim());
    let (before, rest) = text.split_once(BEGIN_MARKER).with_context(|| lacks(BEGIN_MARKER))?;
    let (_, after) = rest.split_once(END_MARKER).with_context(|| lacks(END_MARKER))?;

    let chart_path = page.with_extension("svg");
    fs::write(&chart_path, chart::draw(results))?;
    let chart_name = chart_path.file_name().unwrap_or_default().display();
    let image = format!("![Operations a second, by store]({chart_name})");
    let tables = full(results);
    Ok(fs::write(page, format!("{before}{BEGIN_MARKER}\n{image}\n\n{tables}{END_MARKER}{after}"))?)
}

/// Every target, every table, and how the stores were set up.
pub fn full(results: &Results) -> String {
    let settings = Kind::ALL.iter().map(|store| vec![store.name().into(), store.settings().into()]);
    let mut text = heading(results) + &target_table(results, scenarios::ALL);
    text.extend(scenarios::ALL.iter().map(|scenario| scenario_table(results, scenario)));
    text + "### Settings\n\n" + &table(&["Store", "Settings"], "---", settings)
}

/// What a partial run prints, with the targets last.
pub fn summary(results: &Results, scenarios: &[&Scenario]) -> String {
    let tables: String = scenarios.iter().map(|each| scenario_table(results, each)).collect();
    heading(results) + &tables + &target_table(results, scenarios)
}

fn heading(results: &Results) -> String {
    let (machine, keys) = (&results.machine, number(results.keys as f64));
    let caveat = match results.keys {
        STANDARD_KEYS => "",
        _ => " **The targets are set for 2,000,000 keys, and mean little at this size.**",
    };
    format!("{machine}. {keys} keys of 16 bytes, values of 100, unless stated.{caveat}\n\n")
}

fn target_table(results: &Results, scenarios: &[&Scenario]) -> String {
    let chosen = |name| scenarios.iter().any(|scenario| scenario.name == name);
    let rows = targets::ALL.iter().filter(|target| chosen(target.scenario)).map(|target| {
        let (measured, verdict) = match target.judge(results) {
            Some(outcome) => (outcome.measured, outcome.verdict),
            None => (String::new(), "not measured"),
        };
        vec![target.name.into(), measured, target.bound.to_string(), verdict.into()]
    });
    let rows: Vec<_> = rows.collect();
    if rows.is_empty() {
        return String::new();
    }
    "### Targets\n\n".to_owned() + &table(&["Figure", "Measured", "Target", "Result"], "---", rows)
}

fn scenario_table(results: &Results, scenario: &Scenario) -> String {
    let entry = |&store| Some((store, results.entry(scenario.name, store)?));
    let entries: Vec<(Kind, &Entry)> = scenario.stores.iter().filter_map(entry).collect();
    if entries.is_empty() {
        return String::new();
    }
    let figures: IndexSet<_> = entries.iter().flat_map(|(_, entry)| entry.samples.keys()).collect();
    let has_peers = entries[0].0 == Kind::Hashkv
        && entries.iter().any(|(store, _)| Kind::PEERS.contains(store))
        && figures.iter().any(|figure| figure.ends_with(", ns"));

    let mut header = vec![""];
    header.extend(entries.iter().map(|(store, _)| store.name()));
    header.extend(has_peers.then_some("× best peer"));
    let rows = figures.into_iter().map(|figure| {
        let mut row = vec![figure.clone()];
        row.extend(entries.iter().map(|(_, entry)| entry.median(figure).map_or("".into(), number)));
        row.extend(has_peers.then(|| speedup(results, scenario, figure).map_or("".into(), number)));
        row
    });
    format!("### {}\n\n{}{}\n\n", scenario.title, table(&header, "--:", rows), notes(scenario, &entries))
}

/// For a time: the best peer's over hashkv's. Below 1, that peer wins.
fn speedup(results: &Results, scenario: &Scenario, figure: &str) -> Option<f64> {
    let median = |&store| results.median(scenario.name, store, figure);
    let best = Kind::PEERS.iter().filter_map(median).min_by(f64::total_cmp)?;
    figure.ends_with(", ns").then_some(best / median(&Kind::Hashkv)?)
}

fn notes(scenario: &Scenario, entries: &[(Kind, &Entry)]) -> String {
    let runs = entries.iter().flat_map(|(_, entry)| entry.samples.values().map(Vec::len)).min();
    let mut notes = match runs.unwrap_or(0) {
        0 | 1 => format!("`bench {}`, one run.", scenario.name),
        runs => format!("`bench {}`, median of {runs} runs.", scenario.name),
    };
    if entries.iter().any(|(_, entry)| entry.started != entries[0].1.started) {
        notes += " The columns were not measured side by side.";
    }
    for (store, entry) in entries {
        if *store == Kind::Redb {
            notes += " redb's commits here do not survive a kill; for that it needs an fsync each.";
        }
        if *store == Kind::Hashkv && !entry.hashkv_options.is_empty() {
            notes += &format!(" **hashkv ran with `{}`.**", entry.hashkv_options);
        }
        if let Some(failure) = &entry.failure {
            notes += &format!(" **Failed: {failure}.**");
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

/// At least three significant digits, with thousands set apart.
fn number(value: f64) -> String {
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
