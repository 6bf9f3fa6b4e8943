//! Connects the aggregate, the drivers and the gateways, and starts the control loops.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tessera_aggregate::{Host, Privileged};
use tessera_api::{Apis, Nodes};
use tessera_control::{
    LoginGuard, Reconciler, ServiceController, Supervisor, VolumeExports, VolumeReconciler,
};
use tessera_gateway::nfs::NfsGateway;
use tessera_gateway::{Gateway, HostKey};
use tessera_model::status::Notice;
use tessera_node::VolumeOpener;
use tessera_runtime::SiteDriver;
use tessera_support::telemetry::call::Call;
use tokio::time::sleep;
use tracing::{info, warn};

use super::drivers::Drivers;
use super::error::ServerError;

const JUMP_PORT_RETRY: Duration = Duration::from_secs(2);

/// What the driver and the listeners know about the machines.
struct ServerHost {
    driver: Arc<dyn SiteDriver>,
    busy_ports: Vec<Notice>,
}

impl Host for ServerHost {
    fn notices(&self) -> Vec<Notice> {
        [self.driver.notices(), self.busy_ports.clone()].concat()
    }

    fn neighbour_limit(&self) -> Option<u64> {
        self.driver.neighbour_limit()
    }
}

/// Starts the gateways and the control loops, and returns the APIs for the listeners to serve.
pub(super) async fn start(
    tasks: &mut Supervisor,
    aggregate: &Arc<Privileged>,
    drivers: Drivers,
    host_key: HostKey,
) -> Result<Apis, ServerError> {
    aggregate.follow_cluster(drivers.driver.site.cluster());
    let logins = Arc::new(LoginGuard {
        aggregate: Arc::clone(aggregate),
        connector: Arc::clone(&drivers.connector),
    });
    let address = aggregate.site.settings().gateway_address();
    let ssh = Gateway::new(host_key, address, logins.clone(), logins.clone());
    let ssh = Arc::new(ssh);
    let nfs = nfs_gateway(tasks, aggregate, Arc::clone(&drivers.volume_opener));

    let jump_port = serve_jump_port(tasks, aggregate, &ssh);
    // Nodes mount volumes without NFS, so an NFS port that is in use is only a notice.
    let nfs_port = nfs.as_ref().and_then(NfsGateway::notice);
    let host = ServerHost {
        driver: Arc::clone(&drivers.driver.site),
        busy_ports: (jump_port
            .into_iter()
            .chain(nfs_port)
            .map(Notice::for_operator))
        .collect(),
    };
    (host.notices().iter()).for_each(|notice| warn!("{}", notice.text));
    aggregate.set_host(Box::new(host));

    start_loops(tasks, aggregate, &drivers, ssh, nfs).await?;
    let nodes = Nodes::new(logins, drivers.stats, drivers.capture, drivers.probe);
    Ok(Apis::new(aggregate.handles()).with_extension(nodes))
}

async fn start_loops(
    tasks: &mut Supervisor,
    aggregate: &Arc<Privileged>,
    drivers: &Drivers,
    ssh: Arc<Gateway>,
    nfs: Option<NfsGateway>,
) -> Result<(), ServerError> {
    let machines = Arc::clone(&drivers.driver.site);
    tasks.spawn("machine monitor", async move { machines.monitor().await });
    aggregate.resume().await?;

    let mut volumes = VolumeReconciler {
        aggregate: Arc::clone(aggregate),
        storage: Arc::clone(&drivers.storage),
        gateway: nfs,
    };
    volumes.start().await?;
    tasks.spawn("volumes", Call::background("volumes").run(volumes.run()));

    let (driver, connector) = (drivers.driver.clone(), Arc::clone(&drivers.connector));
    let reconciler = Reconciler::start(Arc::clone(aggregate), driver, connector, ssh).await?;
    tasks.spawn("reconciler", reconciler.run());

    let services = ServiceController {
        aggregate: Arc::clone(aggregate),
        connector: Arc::clone(&drivers.connector),
        stats: Arc::clone(&drivers.stats),
    };
    tasks.spawn("services", Call::background("services").run(services.run()));

    let expiry = Arc::clone(aggregate);
    tasks.spawn("expiry", async move { expiry.run_expiry().await });

    let pools = Arc::clone(aggregate);
    let pools = async move { pools.run_pool_controller().await };
    tasks.spawn("pools", Call::background("pools").run(pools));
    Ok(())
}

/// Makes the NFS gateway, if the settings allow one. The volume loop opens and closes its port.
fn nfs_gateway(
    tasks: &mut Supervisor,
    aggregate: &Arc<Privileged>,
    opener: Arc<dyn VolumeOpener>,
) -> Option<NfsGateway> {
    let exports = Arc::new(VolumeExports(Arc::clone(aggregate)));
    let gateway = NfsGateway::new(aggregate.site.nfs_address()?, exports, opener);
    tasks.spawn_fallible("NFS listener", gateway.failure().map(Err));
    Some(gateway)
}

/// Serves `ssh -J` as soon as its port is free. Every node also has a port of its own, so a port
/// that is in use is not an error, and this returns a notice.
fn serve_jump_port(
    tasks: &mut Supervisor,
    aggregate: &Privileged,
    gateway: &Arc<Gateway>,
) -> Option<String> {
    let port = Some(aggregate.site.settings().gateway.jump_port).filter(|port| *port != 0)?;
    let (gateway, mut bound) = (Arc::clone(gateway), gateway.bind_jump(port));
    let notice = bound.as_ref().err().map(|error| {
        format!(
            "`ssh -J` will not work while port {port} cannot be used ({error}): free it, or set gateway.jump_port"
        )
    });
    tasks.spawn_fallible("SSH jump listener", async move {
        loop {
            if let Ok(accept_loop) = bound {
                return Err(accept_loop.await);
            }
            sleep(JUMP_PORT_RETRY).await;
            bound = gateway.bind_jump(port);
            if bound.is_ok() {
                info!("port {port} is free now, and takes `ssh -J`");
            }
        }
    });
    notice
}
