//! Reports an overflow of the kernel's tables of neighbours, which all nodes share.

use std::time::Duration;

use tessera_support::kernel::NeighbourTable;
use tokio::time::sleep;
use tracing::warn;

const CHECK_INTERVAL: Duration = Duration::from_secs(15);

/// Never returns.
pub async fn log_overflows() {
    let mut tables = NeighbourTable::ALL.map(|table| (table, table.overflows()));
    loop {
        sleep(CHECK_INTERVAL).await;
        for (table, seen) in &mut tables {
            let before = std::mem::replace(seen, table.overflows());
            if *seen > before {
                warn!(
                    times = *seen - before,
                    "the kernel's table of {} neighbours overflowed, so nodes have lost packets: \
                     run `{}`",
                    table.protocol,
                    table.remedy()
                );
            }
        }
    }
}
