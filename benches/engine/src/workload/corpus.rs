//! Realistic values for the compression scenario.

use std::collections::HashSet;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::data::{scramble, write_key};

pub type Pair = (Vec<u8>, Vec<u8>);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Corpus {
    Packages,
    /// Generated events, with sequential keys if `in_order` is true and random keys otherwise.
    Events {
        in_order: bool,
    },
}

impl Corpus {
    pub fn name(self) -> &'static str {
        match self {
            Self::Packages => "packages",
            Self::Events { in_order: true } => "events, keys in order",
            Self::Events { in_order: false } => "events, random keys",
        }
    }

    /// Returns the keys and values. `count` is the number of events, and is ignored for `Packages`.
    pub fn pairs(self, count: u64) -> Result<Vec<Pair>> {
        let Self::Events { in_order } = self else { return packages() };
        let pair = |id| {
            let mut key = format!("event:{id:010}").into_bytes();
            if !in_order {
                write_key(&mut key, id);
            }
            (key, event(id).into_bytes())
        };
        Ok((0..count).map(pair).collect())
    }
}

/// Each record of `apt-cache dumpavail`, under its package's name.
fn packages() -> Result<Vec<Pair>> {
    let output = Command::new("apt-cache").arg("dumpavail").output().context("cannot run apt-cache")?;
    let text = String::from_utf8_lossy(&output.stdout);
    let mut names = HashSet::new();
    let named =
        text.split("\n\n").filter_map(|record| Some((record.strip_prefix("Package: ")?.lines().next()?, record)));
    let pairs: Vec<Pair> =
        named.filter(|(name, _)| names.insert(*name)).map(|(name, it)| (name.into(), it.into())).collect();
    ensure!(pairs.len() > 10_000, "apt-cache knows only {} packages; run apt-get update", pairs.len());
    Ok(pairs)
}

/// A web shop's event in JSON, of about 155 bytes.
fn event(id: u64) -> String {
    let draw = |field: u64, choices: u64| scramble(id * 16 + field) % choices;
    let pick = |field, words: &[&'static str]| words[draw(field, words.len() as u64) as usize];
    format!(
        r#"{{"ts":{},"user":"u{}","type":"{}","page":"/products/{}","session":"{:016x}","device":"{}","country":"{}","ms":{},"ok":{}}}"#,
        1_700_000_000_000 + id * 100 + draw(0, 100),
        draw(1, 100_000),
        pick(2, &["click", "view", "purchase", "scroll", "login"]),
        draw(3, 5_000),
        draw(4, u64::MAX),
        pick(5, &["ios", "android", "desktop"]),
        pick(6, &["US", "DE", "FR", "IN", "BR", "JP"]),
        draw(7, 3_000),
        draw(8, 10) != 0,
    )
}
