//! The core scenario as an SVG: a panel of bars for each operation, on linear scales from zero.

use super::format_number;
use crate::results::Results;
use crate::stores::Kind;

const PANELS: [&str; 6] = ["load", "get", "absent get", "overwrite", "get on two threads", "50/50 on two threads"];
const COLUMNS: usize = 3;
const MARGIN: usize = 20;
const HEADER_HEIGHT: usize = 66;
const PANEL_WIDTH: usize = 300;
const ROW_HEIGHT: usize = 20;
const PANEL_HEIGHT: usize = (Kind::ALL.len() + 2) * ROW_HEIGHT;
const LABEL_WIDTH: usize = 82;
const LONGEST_BAR: f64 = 160.0;

pub fn draw(results: &Results) -> String {
    let width = 2 * MARGIN + COLUMNS * PANEL_WIDTH;
    let height = HEADER_HEIGHT + PANELS.len().div_ceil(COLUMNS) * PANEL_HEIGHT;
    let keys = format_number(results.keys as f64);
    let machine = escape(&results.machine);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="#1f2328">
<rect width="{width}" height="{height}" fill="#fff"/>
<text x="{MARGIN}" y="28" font-size="16" font-weight="bold">Millions of operations a second (longer is better)</text>
<text x="{MARGIN}" y="47" fill="#59636e">{keys} keys of 16 bytes, values of 100. {machine}. The floor is a bare log and table, not a store.</text>
"##
    );
    for (index, operation) in PANELS.into_iter().enumerate() {
        let x = MARGIN + index % COLUMNS * PANEL_WIDTH;
        let y = HEADER_HEIGHT + index / COLUMNS * PANEL_HEIGHT;
        svg += &format!("<g transform=\"translate({x} {y})\">\n{}</g>\n", panel(results, operation));
    }
    svg + "</svg>\n"
}

fn panel(results: &Results, operation: &str) -> String {
    let figure = format!("{operation}, ns");
    let rate = |&store| Some((store, 1000.0 / results.median("core", store, &figure)?));
    let mut rates: Vec<(Kind, f64)> = Kind::ALL.iter().filter_map(rate).collect();
    rates.sort_by(|a, b| b.1.total_cmp(&a.1));

    let mut svg =
        format!("<text x=\"{LABEL_WIDTH}\" y=\"13\" font-size=\"13\" font-weight=\"bold\">{operation}</text>\n");
    for (row, &(store, rate)) in (1..).zip(&rates) {
        let (colour, weight) = match store {
            Kind::Hashkv => ("#0969da", "bold"),
            Kind::Floor => ("#d8dee4", "normal"),
            _ => ("#818b98", "normal"),
        };
        let top = row * ROW_HEIGHT + 2;
        let length = LONGEST_BAR * rate / rates[0].1;
        let baseline = top + 11;
        let name_end = LABEL_WIDTH - 6;
        let bar_end = LABEL_WIDTH as f64 + length;
        let name = store.name();
        svg += &format!(
            r#"<text x="{name_end}" y="{baseline}" text-anchor="end" font-weight="{weight}">{name}</text>
<rect x="{LABEL_WIDTH}" y="{top}" width="{length:.1}" height="14" fill="{colour}"/>
<text x="{bar_end:.1}" dx="5" y="{baseline}" font-weight="{weight}">{rate:.2}</text>
"#
        );
    }
    svg
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
