//! `tessera renew`: makes a slice, and all that it holds here, last longer.

use anyhow::{Context, Result};
use chrono::{SubsecRound, TimeDelta, Utc};
use tessera_api::wire;
use tessera_model::time::{self, Timestamp};
use tessera_support::config::DataFolder;

use super::client::Who;
use super::output::say;

#[derive(clap::Args)]
pub(super) struct Args {
    slice: String,
    /// How long from now, as in 36h, 10d or 1w2d; or until when, as in 2031-04-05T06:07:08Z
    /// [default: as long as a new slice lasts]
    #[arg(value_parser = parse_expiry, value_name = "DURATION|TIME")]
    until: Option<Timestamp>,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, Args { slice, until, who }: Args) -> Result<()> {
    let mut session = who.session(data).await?;
    let renewal = wire::SliceRenewal {
        until: until.unwrap_or_else(|| session.default_expiry()),
    };
    session
        .http
        .post::<()>(&["slices", &slice, "renew"], &renewal)
        .await?;
    let renewed: wire::Slice = session.http.get(&["slices", &slice]).await?;
    let expiry = renewed.expires.context("the slice does not expire")?;
    say(format_args!(
        "{slice} lasts until {}, which is {} from now.",
        time::format(expiry),
        time::in_words(expiry - Utc::now().trunc_subsecs(0))
    ));
    Ok(())
}

fn parse_expiry(text: &str) -> Result<Timestamp, &'static str> {
    let from_now = || Utc::now().checked_add_signed(duration(text)?);
    let expiry = time::parse(text).ok().or_else(from_now);
    match expiry
        .ok_or("write a duration such as 36h or 10d, or a time such as 2031-04-05T06:07:08Z")?
    {
        expiry if expiry <= Utc::now() => Err("that is not in the future"),
        expiry => Ok(expiry.trunc_subsecs(0)),
    }
}

/// Parses numbers with units, which may be spelt out or abbreviated, as in `1d12h` and `2 weeks`.
fn duration(text: &str) -> Option<TimeDelta> {
    const UNITS: [(&str, i64); 5] = [
        ("seconds", 1),
        ("minutes", 60),
        ("hours", 3_600),
        ("days", 86_400),
        ("weeks", 604_800),
    ];
    let text = text.to_ascii_lowercase();
    let (mut rest, mut total) = (text.trim().trim_start_matches('+'), 0i64);
    loop {
        let (number, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
        let (unit, tail) = tail.split_at(
            tail.find(|c: char| c.is_ascii_digit())
                .unwrap_or(tail.len()),
        );
        let unit = Some(unit.trim()).filter(|unit| !unit.is_empty())?;
        let (_, seconds) = UNITS.iter().find(|(name, _)| name.starts_with(unit))?;
        total = total.checked_add(number.parse::<i64>().ok()?.checked_mul(*seconds)?)?;
        rest = tail;
        if rest.is_empty() {
            return TimeDelta::try_seconds(total);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_needs_a_unit_for_every_number() {
        let hours = |text| duration(text).map(|span| span.num_hours());
        for text in ["36h", "1d12h", " 1 Day 12 hours", "+2160min"] {
            assert_eq!(hours(text), Some(36), "{text}");
        }
        for text in [
            "",
            "3",
            "d",
            "1d2",
            "1.5d",
            "-1d",
            "2 months",
            "9999999999999999w",
        ] {
            assert_eq!(hours(text), None, "{text}");
        }
    }
}
