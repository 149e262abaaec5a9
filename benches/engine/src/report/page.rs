//! Updates the benchmarks page. The tables of the measured scenarios are replaced, and the other tables are kept.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::{AFTER_CONDITIONS, chart, conditions, entries, has_peers, heading, measured_table, tables};
use crate::results::Results;
use crate::scenarios::{self, Scenario};
use crate::stores::Kind;

const BEGIN_MARKER: &str = "<!-- begin engine results -->\n";
const END_MARKER: &str = "<!-- end engine results -->";

/// Rewrites the text between the page's markers, and the chart beside the page if its figures were measured.
pub fn rewrite_page(results: &Results, page: &Path) -> Result<()> {
    let text = fs::read_to_string(page).with_context(|| format!("cannot read {}", page.display()))?;
    let lacks = |marker: &str| format!("{} lacks the line {}", page.display(), marker.trim());
    let (before, rest) = text.split_once(BEGIN_MARKER).with_context(|| lacks(BEGIN_MARKER))?;
    let (old, after) = rest.split_once(END_MARKER).with_context(|| lacks(END_MARKER))?;

    let chart_path = page.with_extension("svg");
    for scenario in scenarios::ALL.iter().filter(|scenario| replacement(results, scenario).is_some()) {
        let stores: Vec<_> = entries(results, scenario).iter().map(|(store, _)| store.name()).collect();
        eprintln!("updating {}: {}", scenario.name, stores.join("; "));
        if scenario.name == "core" {
            fs::write(&chart_path, chart::draw(results))?;
        }
    }
    let chart_name = chart_path.file_name().unwrap_or_default().display();
    let image = format!("![Operations a second, by store]({chart_name})");
    let tables = merge(results, old);
    Ok(fs::write(page, format!("{before}{BEGIN_MARKER}\n{image}\n\n{tables}{END_MARKER}{after}"))?)
}

/// Returns the scenario's new table, or `None` to keep the old one. A table that compares several stores is kept if
/// only hashkv was measured.
fn replacement(results: &Results, scenario: &Scenario) -> Option<String> {
    let compared = entries(results, scenario).iter().any(|(store, _)| Kind::PEERS.contains(store));
    if has_peers(scenario) && !compared {
        return None;
    }
    measured_table(results, scenario)
}

fn command(scenario: &Scenario) -> String {
    format!("(`bench {}`", scenario.name)
}

/// Returns the scenario's current table in the page.
fn existing(old: &str, scenario: &Scenario) -> Option<String> {
    let start = old[..old.find(&command(scenario))?].rfind('\n').map_or(0, |newline| newline + 1);
    let end = old[start..].find("\n### ")?;
    Some(old[start..=start + end].to_owned())
}

/// Merges the new tables with the old ones. If any old table is kept, the page keeps its stated conditions (machine and
/// number of keys). A new table that was measured under different conditions then states them in its heading.
fn merge(results: &Results, old: &str) -> String {
    let is_kept = |scenario: &&Scenario| replacement(results, scenario).is_none() && existing(old, scenario).is_some();
    let now = conditions(results);
    let stated = match old.lines().find_map(|line| line.strip_suffix(AFTER_CONDITIONS)) {
        Some(old_conditions) if scenarios::ALL.iter().any(is_kept) => old_conditions,
        _ => &now,
    };
    let text_of = |scenario: &Scenario| match replacement(results, scenario) {
        Some(text) if stated == now => Some(text),
        Some(text) => Some(text.replacen(&command(scenario), &format!("{}, {now}", command(scenario)), 1)),
        None => existing(old, scenario),
    };
    heading(stated) + &tables(text_of)
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;
    use crate::results::Entry;

    fn results(keys: u64, scenarios: &[&str], stores: &[Kind], nanos: f64) -> Results {
        let mut results = Results::new(keys);
        for scenario in scenarios {
            for &store in stores {
                let mut entry = Entry::new(SystemTime::UNIX_EPOCH, "");
                entry.add(Ok([(format!("{scenario} time, ns"), nanos)].into()));
                results.set(scenario, store, entry);
            }
        }
        results
    }

    const BOTH: &[Kind] = &[Kind::Hashkv, Kind::Lmdb];

    #[test]
    fn only_the_tables_of_measured_scenarios_are_replaced() {
        let old = merge(&results(10, &["core", "scans", "scans-large", "disk", "order"], BOTH, 111.0), "");
        assert_eq!(merge(&Results::new(10), &old), old);
        assert_eq!(merge(&results(10, &["core"], &[Kind::Hashkv], 222.0), &old), old, "no peer was measured");

        let new = merge(&results(10, &["scans", "order"], BOTH, 222.0), &old);
        let figure = |name: &str| new.lines().find(|line| line.contains(&format!(" {name} time"))).unwrap();
        assert!(["scans", "order"].iter().all(|name| figure(name).contains("222")));
        assert!(["core", "scans-large", "disk"].iter().all(|name| figure(name).contains("111")));
    }

    #[test]
    fn a_table_with_a_different_key_count_states_it() {
        let old = merge(&results(500, &["core", "disk"], BOTH, 111.0), "");
        let new = merge(&results(700, &["disk"], BOTH, 222.0), &old);
        assert!(new.contains("500 keys of 16 bytes") && new.contains("700 keys, one run)"), "{new}");
    }
}
