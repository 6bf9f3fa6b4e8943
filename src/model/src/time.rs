//! Parsing and formatting times, and the clock that is passed to time-dependent rules.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, SecondsFormat, SubsecRound, Utc};

pub type Timestamp = DateTime<Utc>;

/// The expiry of a lease that never ends: the last second that clients can parse.
pub const NEVER: Timestamp = match DateTime::from_timestamp(253_402_300_799, 0) {
    Some(time) => time,
    None => DateTime::<Utc>::MAX_UTC,
};

/// The source of the present time, passed in so that tests need not sleep.
pub trait Clock: Send + Sync {
    fn now(&self) -> Timestamp;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        Utc::now()
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a time: write it as 2031-04-05T06:07:08Z")]
pub struct TimeError(String);

/// Reads RFC 3339 and the compact, zoneless and RFC 1123 forms that clients send.
///
/// No zone means UTC. Fractions of a second are dropped, as no reply can carry them.
pub fn parse(text: &str) -> Result<Timestamp, TimeError> {
    let text = text.trim();
    parse_any(text)
        .filter(|time| (1..=9999).contains(&time.year()))
        .map(|time| time.trunc_subsecs(0))
        .ok_or_else(|| TimeError(text.chars().take(64).collect()))
}

/// The one form that every client reads: `2031-04-05T06:07:08Z`.
pub fn format(time: Timestamp) -> String {
    time.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// A length of time in its two largest units, as in `6 days 23 hours`.
pub fn in_words(span: chrono::TimeDelta) -> String {
    let mut left = span.num_seconds().max(0);
    let parts = [
        ("day", 86_400),
        ("hour", 3_600),
        ("minute", 60),
        ("second", 1),
    ]
    .map(|(unit, size)| {
        let count = left / size;
        left %= size;
        (count, unit)
    });
    let words: Vec<String> = parts
        .into_iter()
        .skip_while(|(count, _)| *count == 0)
        .take(2)
        .filter(|(count, _)| *count > 0)
        .map(|(count, unit)| format!("{count} {unit}{}", if count == 1 { "" } else { "s" }))
        .collect();
    if words.is_empty() {
        "0 seconds".to_owned()
    } else {
        words.join(" ")
    }
}

fn parse_any(text: &str) -> Option<Timestamp> {
    const LAYOUTS: [&str; 4] = [
        "%Y-%m-%dT%H:%M:%S%.f",
        "%Y-%m-%d %H:%M:%S%.f",
        "%Y%m%dT%H:%M:%S%.f",
        "%Y%m%dT%H%M%S%.f",
    ];
    let zoneless = text
        .strip_suffix(" GMT")
        .or(text.strip_suffix(" UTC"))
        .unwrap_or(text);
    let by_layout = LAYOUTS.iter().find_map(|layout| {
        let zoned = DateTime::parse_from_str(text, &format!("{layout}%#z")).map(|t| t.to_utc());
        zoned
            .or(NaiveDateTime::parse_from_str(zoneless, layout).map(|t| t.and_utc()))
            .ok()
    });
    by_layout
        .or_else(|| Some(DateTime::parse_from_rfc2822(text).ok()?.to_utc()))
        .or_else(|| {
            Some(
                text.parse::<NaiveDate>()
                    .ok()?
                    .and_hms_opt(0, 0, 0)?
                    .and_utc(),
            )
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_form_that_clients_send() {
        for text in [
            "2030-01-02T03:04:05Z",
            "2030-01-02T03:04:05",
            "2030-01-02T03:04:05.123456",
            "2030-01-02T05:04:05+02:00",
            "2030-01-02 03:04:05",
            "2030-01-02T03:04:05 GMT",
            "20300102T03:04:05",
            "20300102T030405Z",
            "Wed, 02 Jan 2030 03:04:05 GMT",
        ] {
            assert_eq!(
                parse(text).map(format).as_deref(),
                Ok("2030-01-02T03:04:05Z"),
                "{text}"
            );
        }
        assert_eq!(format(parse("2030-01-02").unwrap()), "2030-01-02T00:00:00Z");
    }

    #[test]
    fn refuses_the_rest() {
        for text in [
            "",
            "soon",
            "2030-13-02T03:04:05Z",
            "+200000-01-02T03:04:05Z",
        ] {
            assert_eq!(parse(text), Err(TimeError(text.into())));
        }
    }

    #[test]
    fn spans_use_two_units() {
        let words = |seconds| in_words(chrono::TimeDelta::seconds(seconds));
        assert_eq!(words(7 * 86_400 - 1), "6 days 23 hours");
        assert_eq!(words(3_601), "1 hour");
        assert_eq!(words(-5), "0 seconds");
    }
}
