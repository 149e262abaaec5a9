//! Moments, as people type and read them. In the code, a moment is a number of milliseconds since 1970.

use jiff::civil::{DateTime, Time};
use jiff::fmt::temporal::Pieces;
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, ZonedDateTime};

use crate::base::{Error, ErrorKind, Result};

/// In UTC, in a form that [`parse`] reads back.
pub fn format(time: u64) -> String {
    format!("{:.3}", timestamp(time))
}

/// In the local time zone, followed by UTC if that differs.
pub fn format_with_zone(time: u64) -> String {
    let local = timestamp(time).to_zoned_datetime(TimeZone::system());
    if local.offset().seconds() == 0 {
        return format(time);
    }
    format!("{} ({})", local.strftime("%Y-%m-%d %H:%M:%S%.3f %:z"), format(time))
}

fn timestamp(time: u64) -> Timestamp {
    i64::try_from(time).ok().and_then(|time| Timestamp::from_millisecond(time).ok()).unwrap_or(Timestamp::MAX)
}

/// A time without a zone is local.
pub fn parse(text: &str) -> Result<u64> {
    let moment =
        parse_at(text, &ZonedDateTime::now()).map_err(|problem| Error::new(ErrorKind::InvalidArgument, problem))?;
    Ok(moment.as_millisecond().max(0) as u64)
}

fn parse_at(text: &str, now: &ZonedDateTime) -> std::result::Result<Timestamp, String> {
    let unreadable = || {
        format!(
            "{text:?} is not a time; write it like 2026-01-31T09:30:00Z, \"2026-01-31 09:30\", \"yesterday 09:30\" or \"10 minutes ago\""
        )
    };
    let typed = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let lower = typed.to_lowercase();
    if lower == "now" {
        return Ok(now.timestamp());
    }
    if let Some(span) = lower.strip_suffix(" ago") {
        let span: Span = span.parse().map_err(|_| unreadable())?;
        return now.checked_sub(span).map(|then| then.timestamp()).map_err(|_| unreadable());
    }
    if let Some(seconds) = lower.strip_prefix('@') {
        let seconds = seconds.parse::<f64>().ok().filter(|seconds| seconds.is_finite()).ok_or_else(unreadable)?;
        return Timestamp::from_millisecond((seconds * 1e3).round() as i64).map_err(|_| unreadable());
    }
    if let Ok(zoned) = typed.parse::<ZonedDateTime>().or_else(|_| jiff::fmt::rfc2822::parse(&typed)) {
        return Ok(zoned.timestamp());
    }

    let (rest, zone) = split_zone(&typed).unwrap_or((&typed, now.time_zone().clone()));
    let today = now.with_time_zone(zone.clone()).date();
    let rest = rest.to_lowercase().replace('/', "-").replace(" +", "+").replace(" -", "-").replace(" z", "z");
    let (day, time) = rest.split_once(' ').unwrap_or((&rest, ""));
    let (day, time) = match day {
        "today" => (today.to_string(), time),
        "yesterday" => (today.yesterday().map_err(|_| unreadable())?.to_string(), time),
        _ if day.find(':').is_some_and(|colon| colon <= 2) => (today.to_string(), rest.as_str()),
        _ => (day.to_owned(), time),
    };
    let padding = if time.find(':') == Some(1) { "0" } else { "" };
    let standard = if time.is_empty() { day } else { format!("{day}t{padding}{time}") };
    if let Ok(timestamp) = standard.parse::<Timestamp>() {
        return Ok(timestamp);
    }
    let pieces = Pieces::parse(&standard).map_err(|_| unreadable())?;
    if pieces.time_zone_annotation().is_some() {
        return Err(unreadable());
    }
    let local = DateTime::from_parts(pieces.date(), pieces.time().unwrap_or(Time::midnight()));
    zone.to_ambiguous_timestamp(local).unambiguous().map_err(|_| {
        format!("{text:?} is skipped or repeated by a change of the clocks; add its offset, such as +01:00")
    })
}

/// Splits off a last word such as `UTC` or `Europe/Paris`. Abbreviations such as `CST` are ambiguous, and are not accepted.
fn split_zone(text: &str) -> Option<(&str, TimeZone)> {
    let (rest, name) = text.rsplit_once(' ')?;
    if name.eq_ignore_ascii_case("utc") || name.eq_ignore_ascii_case("gmt") {
        return Some((rest, TimeZone::UTC));
    }
    Some((rest, TimeZone::get(name).ok().filter(|_| name.contains('/'))?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> std::result::Result<String, String> {
        let paris = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = "2026-01-31T12:00:00Z".parse::<Timestamp>().unwrap().to_zoned_datetime(paris);
        parse_at(text, &now).map(|moment| moment.to_string())
    }

    #[test]
    fn the_usual_ways_to_type_one_moment_agree() {
        for text in [
            "2026-01-31T08:30:00Z",
            "2026-01-31t08:30z",
            "2026-01-31T09:30:00.000+01:00",
            "2026-01-31 09:30:00 +0100",
            "2026-01-31 03:30 -05:00",
            " 2026-01-31  9:30 ",
            "2026/01/31 09:30",
            "2026-01-31T09:30",
            "2026-01-31 08:30 UTC",
            "Sat, 31 Jan 2026 08:30:00 GMT",
            "09:30",
            "Today 9:30",
            "3 hours 30 minutes ago",
            "210m ago",
            "@1769848200",
        ] {
            assert_eq!(read(text).as_deref(), Ok("2026-01-31T08:30:00Z"), "{text}");
        }
        assert_eq!(read("yesterday").as_deref(), Ok("2026-01-29T23:00:00Z"));
        assert_eq!(read("2026-01-30").as_deref(), Ok("2026-01-29T23:00:00Z"));
    }

    #[test]
    fn an_ambiguous_time_is_refused() {
        assert!(read("2025-10-26 02:30").unwrap_err().contains("repeated"));
        for text in ["", "01/02/2026", "2026-01-31 09:30 CST", "2026-02-30", "soon", "5 ago"] {
            assert!(read(text).unwrap_err().contains("is not a time"), "{text}");
        }
    }
}
