//! Checks that the header's list of options matches the parser.

use crate::base::Options;

/// The name and the default in each row of the list.
fn listed() -> Vec<(&'static str, &'static str)> {
    let lines = include_str!("../../include/hashkv.h").lines();
    let rows = lines.skip_while(|line| !line.starts_with("//     NAME ")).skip(1);
    rows.map_while(|row| {
        let mut words = row.strip_prefix("//     ")?.split_whitespace();
        words.next().zip(words.next())
    })
    .collect()
}

#[test]
fn the_header_gives_each_option_with_its_default() {
    let pairs: Vec<String> = listed().iter().map(|(name, default)| format!("{name}={default}")).collect();
    assert!(pairs.join(",").starts_with(&Options::default().to_string()), "edit cbindgen.toml, and run `make header`");
    assert_eq!(pairs.join(",").parse::<Options>().unwrap(), Options::default());
}

#[test]
fn the_header_names_the_options_that_the_parser_offers() {
    let names: Vec<&str> = listed().into_iter().map(|(name, _)| name).collect();
    let refusal = "unknown=1".parse::<Options>().unwrap_err().to_string();
    assert!(refusal.ends_with(&format!("the options are {}", names.join(", "))), "{refusal}");
}
