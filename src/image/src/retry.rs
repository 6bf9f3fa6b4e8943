//! Decides whether a request that a registry has failed is sent again, and when.

use std::time::Duration;

use chrono::{DateTime, Utc};
use hyper::StatusCode;

const MAX_RETRIES: u32 = 4;
/// A server that asks for a longer wait is not asked again.
const MAX_DELAY: Duration = Duration::from_secs(60);

/// Whether the same request may succeed later.
pub fn is_transient(status: StatusCode) -> bool {
    matches!(status.as_u16(), 408 | 429) || status.is_server_error()
}

/// The wait after `retries` earlier retries, or `None` to give up. Unless the server has `asked`
/// for a wait, it doubles from one second.
pub fn delay(retries: u32, asked: Option<Duration>) -> Option<Duration> {
    let delay = (retries < MAX_RETRIES).then(|| asked.unwrap_or(Duration::from_secs(1 << retries)));
    delay.filter(|delay| *delay <= MAX_DELAY)
}

/// Parses a `Retry-After` header, which holds a number of seconds or a date.
pub fn parse_retry_after(value: &str, now: DateTime<Utc>) -> Option<Duration> {
    if let Ok(seconds) = value.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = DateTime::parse_from_rfc2822(value).ok()?;
    Some((date.to_utc() - now).to_std().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_unless_the_server_names_one_and_are_bounded() {
        let seconds = |retries, asked: Option<u64>| {
            delay(retries, asked.map(Duration::from_secs)).map(|delay| delay.as_secs())
        };
        let usual = Vec::from_iter((0..9).map_while(|retries| seconds(retries, None)));
        assert_eq!(usual, [1, 2, 4, 8]);
        assert_eq!(seconds(0, Some(60)), Some(60));
        assert_eq!(seconds(0, Some(61)), None);
        assert_eq!(seconds(4, Some(0)), None);
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = "2026-03-01T12:00:00Z".parse().unwrap();
        let seconds = |value| parse_retry_after(value, now).map(|delay| delay.as_secs());
        assert_eq!(seconds("7"), Some(7));
        assert_eq!(seconds("Sun, 01 Mar 2026 12:00:30 GMT"), Some(30));
        assert_eq!(seconds("Sun, 01 Mar 2026 11:00:00 GMT"), Some(0));
        for value in ["", "-1", "soon"] {
            assert_eq!(seconds(value), None, "{value}");
        }
    }
}
