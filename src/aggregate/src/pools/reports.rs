//! The pools' current status and daily history. Days are in UTC.

use std::sync::Arc;
use std::time::Duration;

use chrono::{NaiveDate, TimeDelta};
use tessera_model::pool::{PoolDay, Queue, Statistics, TagDay};
use tessera_model::time::Timestamp;
use tessera_store::{Record, Txn, View};
use tessera_support::config;

use super::config::{Pool, all_pools, record};
use super::{PoolInput, Pools, Reader, count, orders};
use crate::{Invalid, Result};

const MAX_RANGE_DAYS: i64 = 3660;

pub struct PoolStatus {
    pub pool: Pool,
    pub stock: Stock,
    pub last_boot: Option<Timestamp>,
    /// The reason why the pool cannot make VMs.
    pub error: Option<String>,
}

/// How many VMs are in each state.
pub struct Stock {
    /// Ordered, and not yet started.
    pub requested: usize,
    pub pending: usize,
    pub ready: usize,
    pub running: usize,
    /// Being taken down.
    pub completed: usize,
}

pub struct Day {
    pub date: NaiveDate,
    pub pools: Vec<Arc<PoolDay>>,
    pub tags: Vec<Arc<TagDay>>,
}

impl Pools {
    pub fn pool_statuses(&self, _: &Reader) -> Result<Vec<PoolStatus>> {
        self.site.store.read(|view| {
            let status = |pool: Pool| {
                Ok(PoolStatus {
                    stock: stock(view, Some(&pool.name))?,
                    last_boot: record(view, &pool.name)?.last_boot,
                    error: self.backoff.reason(&pool.name),
                    pool,
                })
            };
            all_pools(view, &self.site.settings())?
                .into_iter()
                .map(status)
                .collect()
        })
    }

    /// The counts for all pools, including any that have left the settings and still have running
    /// VMs.
    pub fn total_stock(&self, _: &Reader) -> Result<Stock> {
        self.site.store.read(|view| stock(view, None))
    }

    /// Every day from `from` to `to`, each of which is today unless given.
    pub fn pool_history(
        &self,
        _: &Reader,
        from: Option<NaiveDate>,
        to: Option<NaiveDate>,
    ) -> Result<Vec<Day>> {
        let today = self.site.now().date_naive();
        let (from, to) = (from.unwrap_or(today), to.unwrap_or(today));
        if from > to.min(today) || (to - from).num_days() > MAX_RANGE_DAYS {
            return Err(Invalid::from(PoolInput::DateRange(MAX_RANGE_DAYS)).into());
        }
        self.site.store.read(|view| {
            let day = |date: NaiveDate| {
                let prefix = format!("{date}/");
                Ok(Day {
                    date,
                    pools: view.scan(&prefix)?,
                    tags: view.scan(&prefix)?,
                })
            };
            from.iter_days()
                .take_while(|date| *date <= to)
                .map(day)
                .collect()
        })
    }
}

pub(super) fn count_boot(
    txn: &mut Txn<'_>,
    retention: &config::History,
    now: Timestamp,
    pool: &str,
    clone: Duration,
    boot: Duration,
) -> Result<()> {
    let [clone, boot] = [clone, boot].map(|time| Statistics::of(time.as_secs_f64()));
    let mut day = PoolDay {
        date: now.date_naive(),
        pool: pool.to_owned(),
        clone,
        boot,
    };
    if let Some(earlier) = txn.get::<PoolDay>(&day.key())? {
        (day.clone, day.boot) = (earlier.clone.merge(clone), earlier.boot.merge(boot));
    }
    txn.put(day)?;
    prune(txn, retention, now, |day: &PoolDay| day.date)
}

pub(super) fn count_tag(
    txn: &mut Txn<'_>,
    retention: &config::History,
    now: Timestamp,
    key: &str,
    value: &str,
) -> Result<()> {
    let mut day = TagDay {
        date: now.date_naive(),
        key: key.to_owned(),
        value: value.to_owned(),
        count: 1,
    };
    day.count += txn
        .get::<TagDay>(&day.key())?
        .map_or(0, |earlier| earlier.count);
    txn.put(day)?;
    prune(txn, retention, now, |day: &TagDay| day.date)
}

/// Drops a few expired records. Each call drops more than it adds, so all of them go eventually.
fn prune<R: Record>(
    txn: &mut Txn<'_>,
    retention: &config::History,
    now: Timestamp,
    date: fn(&R) -> NaiveDate,
) -> Result<()> {
    let oldest = (now - TimeDelta::days(retention.days.get().into())).date_naive();
    for record in txn
        .first::<R>("", 4)?
        .iter()
        .filter(|record| date(record) < oldest)
    {
        txn.delete::<R>(&record.key());
    }
    Ok(())
}

fn stock(view: &View<'_>, pool: Option<&str>) -> Result<Stock> {
    let count = |queue| count(view, queue, pool);
    let orders = orders::open(view)?;
    let lines = orders
        .iter()
        .flat_map(|order| &order.lines)
        .filter(|line| pool.is_none_or(|pool| line.pool == pool));
    let ordered = count(Queue::OnDemand)?;
    Ok(Stock {
        requested: lines
            .map(|line| line.missing())
            .sum::<usize>()
            .saturating_sub(ordered),
        pending: count(Queue::Pending)? + ordered,
        ready: count(Queue::Ready)?,
        running: count(Queue::Running)?,
        completed: count(Queue::Completed)?,
    })
}
