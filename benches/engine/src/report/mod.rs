//! Turns results into Markdown tables and a chart.

mod chart;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use indexmap::IndexSet;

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

/// Every table, and how the stores were set up. What was measured of hashkv alone shares one table.
pub fn full(results: &Results) -> String {
    let (alone, compared): (Vec<&Scenario>, Vec<&Scenario>) =
        scenarios::ALL.iter().partition(|scenario| !scenario.stores.iter().any(|store| Kind::PEERS.contains(store)));
    let settings = Kind::ALL.iter().map(|store| vec![store.name().into(), store.settings().into()]);
    summary(results, &compared)
        + &table_without_peers(results, &alone)
        + "### Settings\n\n"
        + &table(&["Store", "Settings"], "---", settings)
}

/// A table for each scenario, as a partial run prints them.
pub fn summary(results: &Results, scenarios: &[&Scenario]) -> String {
    let (machine, keys) = (&results.machine, number(results.keys as f64));
    let tables: String = scenarios.iter().map(|each| scenario_table(results, each)).collect();
    format!(
        "{machine}. {keys} keys of 16 bytes, values of 100, unless stated.\n\
         † redb's commits here do not survive a kill; for that it needs an fsync each.\n\n{tables}"
    )
}

fn entries<'a>(results: &'a Results, scenario: &Scenario) -> Vec<(Kind, &'a Entry)> {
    scenario.stores.iter().filter_map(|&store| Some((store, results.entry(scenario.name, store)?))).collect()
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

    let mut header = vec![""];
    header.extend(entries.iter().map(|(store, _)| if *store == Kind::Redb { "redb †" } else { store.name() }));
    header.extend(has_peers.then_some("× best peer"));
    let rows = figures.into_iter().map(|figure| {
        let mut row = vec![figure.clone()];
        row.extend(entries.iter().map(|(_, entry)| entry.median(figure).map_or("".into(), number)));
        row.extend(has_peers.then(|| speedup(results, scenario, figure).map_or("".into(), number)));
        row
    });
    format!("### {} ({})\n\n{}", scenario.title, notes(scenario, &entries), table(&header, "--:", rows))
}

/// A row for each scenario.
fn table_without_peers(results: &Results, scenarios: &[&Scenario]) -> String {
    let rows = scenarios.iter().filter_map(|scenario| {
        let entry = results.entry(scenario.name, Kind::Hashkv)?;
        let figures = entry.samples.keys().filter_map(|figure| {
            let (name, unit) = figure.rsplit_once(", ").unwrap_or((figure, ""));
            let floor = results.median(scenario.name, Kind::Floor, figure);
            let floor = floor.map_or(String::new(), |floor| format!(" (floor {})", number(floor)));
            Some(format!("{name} **{} {unit}**{floor}", number(entry.median(figure)?)))
        });
        let title = format!("{} ({})", scenario.title, notes(scenario, &entries(results, scenario)));
        Some(vec![title, figures.collect::<Vec<_>>().join("; ")])
    });
    "### hashkv alone\n\n".to_owned() + &table(&["Scenario", "Figures"], "---", rows)
}

/// For a time: the best peer's over hashkv's. Below 1, that peer wins.
fn speedup(results: &Results, scenario: &Scenario, figure: &str) -> Option<f64> {
    let median = |&store| results.median(scenario.name, store, figure);
    let best = Kind::PEERS.iter().filter_map(median).min_by(f64::total_cmp)?;
    figure.ends_with(", ns").then_some(best / median(&Kind::Hashkv)?)
}

/// How to measure it again, and whatever sets these figures apart.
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
