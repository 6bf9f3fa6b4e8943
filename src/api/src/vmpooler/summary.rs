//! What the pools did over a range of days.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use chrono::NaiveDate;
use serde::Deserialize;
use serde_json::{Value, json};
use tessera_aggregate::pools::Day;
use tessera_model::pool::{PoolDay, Tally};

use super::{Answer, App, Options, Reading, Refusal, Segments, bare, rounded};

const SECTIONS: [&str; 3] = ["boot", "clone", "tag"];

#[derive(Deserialize)]
pub(super) struct Part {
    section: Option<String>,
    key: Option<String>,
}

#[derive(Clone, Copy)]
pub(super) enum Task {
    Boot,
    Clone,
}

pub(super) async fn show(
    State(aggregate): App,
    Reading(reader): Reading,
    Segments(part): Segments<Part>,
    options: Options,
) -> Answer {
    if part
        .section
        .as_deref()
        .is_some_and(|section| !SECTIONS.contains(&section))
    {
        return Err(Refusal::new(
            StatusCode::NOT_FOUND,
            "the sections are boot, clone and tag",
        ));
    }
    let days =
        aggregate
            .pools
            .pool_history(&reader, date(&options, "from")?, date(&options, "to")?)?;
    let daily = days.iter().map(|day| {
        let mut entry = sections(std::slice::from_ref(day), &part);
        entry["date"] = json!(day.date);
        entry
    });
    let mut body = sections(&days, &part);
    body["daily"] = daily.collect();
    bare(body)
}

/// `duration` sums up the VMs, and `count` the days.
pub(super) fn task(days: &[Day], task: Task) -> Value {
    let of = |day: &PoolDay| match task {
        Task::Boot => day.boot,
        Task::Clone => day.clone,
    };
    let mut by_pool: BTreeMap<&str, Tally> = BTreeMap::new();
    for day in days.iter().flat_map(|day| &day.pools) {
        let tally = by_pool.entry(&day.pool).or_default();
        *tally = tally.merge(of(day));
    }
    let all: Tally = by_pool.values().copied().collect();
    let daily: Tally = days
        .iter()
        .map(|day| Tally::of(day.pools.iter().map(|pool| of(pool).count).sum::<u64>() as f64))
        .collect();

    let count = json!({"total": all.count, "average": rounded(daily.average(), 2), "min": daily.min as u64, "max": daily.max as u64});
    let mut task = json!({"duration": seconds(all), "count": count});
    if !by_pool.is_empty() {
        task["duration"]["pool"] = by_pool
            .iter()
            .map(|(pool, tally)| (*pool, seconds(*tally)))
            .collect();
        task["count"]["pool"] = by_pool
            .iter()
            .map(|(pool, tally)| (*pool, json!({"total": tally.count})))
            .collect();
    }
    task
}

fn sections(days: &[Day], part: &Part) -> Value {
    let wanted = SECTIONS.into_iter().filter(|name| {
        part.section
            .as_deref()
            .is_none_or(|section| section == *name)
    });
    let section = |name| {
        let mut section = match name {
            "boot" => task(days, Task::Boot),
            "clone" => task(days, Task::Clone),
            _ => tags(days),
        };
        if let (Some(key), Some(members)) = (&part.key, section.as_object_mut()) {
            members.retain(|name, _| name == key);
        }
        (name, section)
    };
    wanted.map(section).collect()
}

fn tags(days: &[Day]) -> Value {
    let mut tags: BTreeMap<&str, BTreeMap<&str, u64>> = BTreeMap::new();
    for tag in days.iter().flat_map(|day| &day.tags) {
        let values = tags.entry(&tag.key).or_default();
        *values.entry("total").or_default() += tag.count;
        if tag.value != "total" {
            *values.entry(&tag.value).or_default() += tag.count;
        }
    }
    json!(tags)
}

/// To the millisecond, as hundredths would show most of these as nothing.
fn seconds(tally: Tally) -> Value {
    let figures = [
        ("average", tally.average()),
        ("min", tally.min),
        ("max", tally.max),
        ("total", tally.total),
    ];
    figures
        .into_iter()
        .map(|(name, seconds)| (name, rounded(seconds, 3)))
        .collect()
}

fn date(options: &Options, name: &str) -> Result<Option<NaiveDate>, Refusal> {
    let parse = |text: &String| {
        NaiveDate::parse_from_str(text, "%Y-%m-%d")
            .ok()
            .filter(|_| text.len() == "YYYY-MM-DD".len())
    };
    let given = options.0.get(name).map(|text| {
        parse(text)
            .ok_or_else(|| Refusal::bad(format_args!("`{name}` must be a date, as YYYY-MM-DD")))
    });
    given.transpose()
}
