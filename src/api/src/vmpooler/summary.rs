//! Pool statistics over a range of days.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use chrono::NaiveDate;
use serde::Deserialize;
use serde_json::{Value, json};
use tessera_aggregate::pools::Day;
use tessera_model::pool::{PoolDay, Statistics};

use super::{ApiResult, App, PathParams, Problem, QueryParams, ReadAccess, report, rounded};

const SECTIONS: [&str; 3] = ["boot", "clone", "tag"];

#[derive(Deserialize)]
pub(super) struct SummaryPath {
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
    ReadAccess(reader): ReadAccess,
    PathParams(path): PathParams<SummaryPath>,
    query: QueryParams,
) -> ApiResult {
    if path
        .section
        .as_deref()
        .is_some_and(|section| !SECTIONS.contains(&section))
    {
        return Err(Problem::new(
            StatusCode::NOT_FOUND,
            "the sections are boot, clone and tag",
        ));
    }
    let days = aggregate
        .pools
        .pool_history(&reader, date(&query, "from")?, date(&query, "to")?)?;
    let daily = days.iter().map(|day| {
        let mut entry = sections(std::slice::from_ref(day), &path);
        entry["date"] = json!(day.date);
        entry
    });
    let mut body = sections(&days, &path);
    body["daily"] = daily.collect();
    report(body)
}

/// Summarises a task. `duration` has statistics per VM, and `count` has statistics per day.
pub(super) fn task(days: &[Day], task: Task) -> Value {
    let of = |day: &PoolDay| match task {
        Task::Boot => day.boot,
        Task::Clone => day.clone,
    };
    let mut by_pool: BTreeMap<&str, Statistics> = BTreeMap::new();
    for day in days.iter().flat_map(|day| &day.pools) {
        let tally = by_pool.entry(&day.pool).or_default();
        *tally = tally.merge(of(day));
    }
    let all: Statistics = by_pool.values().copied().collect();
    let daily: Statistics = days
        .iter()
        .map(|day| Statistics::of(day.pools.iter().map(|pool| of(pool).count).sum::<u64>() as f64))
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

fn sections(days: &[Day], path: &SummaryPath) -> Value {
    let wanted = SECTIONS.into_iter().filter(|name| {
        path.section
            .as_deref()
            .is_none_or(|section| section == *name)
    });
    let section = |name| {
        let mut section = match name {
            "boot" => task(days, Task::Boot),
            "clone" => task(days, Task::Clone),
            _ => tags(days),
        };
        if let (Some(key), Some(members)) = (&path.key, section.as_object_mut()) {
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

/// Rounds to milliseconds, because most of these durations would round to zero in hundredths.
fn seconds(tally: Statistics) -> Value {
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

fn date(query: &QueryParams, name: &str) -> Result<Option<NaiveDate>, Problem> {
    let parse = |text: &String| {
        NaiveDate::parse_from_str(text, "%Y-%m-%d")
            .ok()
            .filter(|_| text.len() == "YYYY-MM-DD".len())
    };
    let given = query.0.get(name).map(|text| {
        parse(text).ok_or_else(|| {
            Problem::bad_request(format_args!("`{name}` must be a date, as YYYY-MM-DD"))
        })
    });
    given.transpose()
}
