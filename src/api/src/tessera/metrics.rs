//! `/metrics`, which reads the gauges when Prometheus scrapes it.

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use tessera_aggregate::access::Admin;
use tessera_aggregate::pools::Reader;
use tessera_aggregate::{self as aggregate, Aggregate, Error};
use tessera_support::telemetry::metrics::{self, Scrape};

use super::{App, Caller, Problem, capacity, cluster};

pub(super) async fn scrape(
    State(aggregate): App,
    caller: Caller,
) -> Result<impl IntoResponse, Problem> {
    let (admin, scrape) = (caller.admin()?, Scrape::default());
    capacity::measure(&scrape, &aggregate, &admin)?;
    cluster::measure(&scrape, &aggregate, &admin)?;
    measure_backlog(&scrape, &aggregate, &admin)?;
    measure_pools(
        &scrape,
        &aggregate,
        &aggregate.pools.pool_reader(Some(&caller))?,
    )?;
    let text = scrape.finish().map_err(Error::internal)?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text))
}

fn measure_backlog(scrape: &Scrape, aggregate: &Aggregate, admin: &Admin) -> aggregate::Result<()> {
    let backlog = aggregate.site.backlog(admin)?;
    scrape.gauge(
        "tessera_reconciler_backlog",
        "Slices whose last change has not been carried out yet",
        [],
        [([], backlog.slices)],
    )?;
    Ok(scrape.gauge(
        "tessera_failed_slivers",
        "Nodes and links that failed, and are being tried again",
        [],
        [([], backlog.failed_slivers)],
    )?)
}

fn measure_pools(scrape: &Scrape, aggregate: &Aggregate, reader: &Reader) -> aggregate::Result<()> {
    let pools = aggregate.pools.pool_statuses(reader)?;
    scrape.gauge(
        "tessera_pool_size",
        "How many VMs a pool is to keep ready",
        ["pool"],
        (pools.iter()).map(|it| ([it.pool.name.as_str()], it.pool.size.into())),
    )?;
    let levels = pools.iter().flat_map(|it| {
        let states = [
            ("requested", it.stock.requested),
            ("pending", it.stock.pending),
            ("ready", it.stock.ready),
            ("running", it.stock.running),
            ("completed", it.stock.completed),
        ];
        states.map(|(state, count)| ([it.pool.name.as_str(), state], count as u64))
    });
    let help = "A pool's VMs in each state";
    Ok(scrape.gauge("tessera_pool_vms", help, ["pool", "state"], levels)?)
}
