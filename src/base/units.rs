//! Sizes and durations as people write them.

use std::time::Duration;

use crate::base::{Error, ErrorKind, Result};

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;

const SECOND: u64 = 1_000_000_000;

/// Reads a size such as `4096`, `64KiB` or `1.5 GB`. `K`, `M` and `G` alone are powers of 1,024.
pub fn parse_size(text: &str) -> Result<u64> {
    let bytes_in = |unit: &str| match unit {
        "" | "b" => Some(1),
        "k" | "kib" => Some(KIB),
        "m" | "mib" => Some(MIB),
        "g" | "gib" => Some(GIB),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        _ => None,
    };
    scale(text, bytes_in).and_then(|bytes| bytes.try_into().ok()).ok_or_else(|| {
        let message = format!("{text:?} is not a size; write a number with B, KiB, MiB, GiB, KB, MB or GB");
        Error::new(ErrorKind::InvalidArgument, message)
    })
}

/// Reads a duration such as `500ms`, `1.5s` or `7d`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let nanos_in = |unit: &str| match unit {
        "ns" => Some(1),
        "us" | "µs" => Some(1_000),
        "ms" => Some(1_000_000),
        "" | "s" | "sec" => Some(SECOND),
        "m" | "min" => Some(60 * SECOND),
        "h" => Some(3_600 * SECOND),
        "d" => Some(86_400 * SECOND),
        _ => None,
    };
    let duration = |nanos: u128| {
        let seconds = u64::try_from(nanos / u128::from(SECOND)).ok()?;
        Some(Duration::new(seconds, (nanos % u128::from(SECOND)) as u32))
    };
    scale(text, nanos_in).and_then(duration).ok_or_else(|| {
        let message = format!("{text:?} is not a duration; write a number with ms, s, m, h or d");
        Error::new(ErrorKind::InvalidArgument, message)
    })
}

/// Multiplies a decimal number by its unit, in integers so that nothing is rounded but the result.
fn scale(text: &str, factor_of: impl Fn(&str) -> Option<u64>) -> Option<u128> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let factor = factor_of(&unit.trim().to_lowercase())?;
    Some(digits.checked_mul(factor.into())? / 10u128.checked_pow(fraction.len().try_into().ok()?)?)
}

pub(crate) fn format_size(bytes: u64) -> String {
    let exact = [(GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")].into_iter().find(|unit| bytes.is_multiple_of(unit.0));
    match exact {
        Some((factor, unit)) if bytes > 0 => format!("{}{unit}", bytes / factor),
        _ => bytes.to_string(),
    }
}

pub(crate) fn format_duration(duration: Duration) -> String {
    match duration.subsec_nanos() {
        0 => format!("{}s", duration.as_secs()),
        nanos if nanos.is_multiple_of(1_000_000) => format!("{}ms", duration.as_millis()),
        _ => format!("{}ns", duration.as_nanos()),
    }
}
