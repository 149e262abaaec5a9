//! JSON text, on one line.

/// Appends `text` in quotes.
pub fn push_string(text: &str, json: &mut String) {
    json.push('"');
    let mut rest = text;
    loop {
        let (plain, special) = rest.split_at(super::parse::plain_len(rest.as_bytes()));
        json.push_str(plain);
        match special.as_bytes().first() {
            None => return json.push('"'),
            Some(0x08) => json.push_str("\\b"),
            Some(0x0c) => json.push_str("\\f"),
            Some(byte @ (b'"' | b'\\' | b'\n' | b'\r' | b'\t')) => json.extend(byte.escape_ascii().map(char::from)),
            Some(byte) => json.push_str(&format!("\\u{byte:04x}")),
        }
        rest = &special[1..];
    }
}

pub fn string(text: &str) -> String {
    let mut json = String::with_capacity(text.len() + 2);
    push_string(text, &mut json);
    json
}

pub fn float(number: f64) -> String {
    if number.is_finite() { format!("{number:?}") } else { "null".to_owned() }
}

/// The items are JSON already.
pub fn array(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(","))
}

/// The values are JSON already. The fields come out sorted by name.
pub fn object<const N: usize>(mut fields: [(&str, String); N]) -> String {
    fields.sort();
    format!("{{{}}}", fields.map(|(name, value)| format!("{}:{value}", string(name))).join(","))
}
