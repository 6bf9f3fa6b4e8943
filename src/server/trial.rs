//! Boots one node to test whether this machine can run nodes, which no list of kernel options would
//! prove.

use std::io;
use std::path::Path;
use std::sync::Arc;

use tessera_control as reconcile;
use tessera_image::Library;
use tessera_model::cluster::LOCAL_MEMBER;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::{
    BUILT_IN_IMAGE, EndPlan, Endpoint, InterfacePlan, LinkPlan, Mac, NodePlan, Run, RuntimeKind,
};
use tessera_runtime::Driver;
use tessera_runtime::local::{self, LocalDriver};
use tessera_support::config::Settings;

use super::ServerError;
use super::drivers::local_settings;

const SMALLEST_POOL_MIB: u64 = 256;
const SLICE: SliceId = SliceId(1);
const LINK: SliverId = SliverId(1);
const NODE: SliverId = SliverId(2);
const INTERFACE: SliverId = SliverId(3);

/// Boots a node with one link in a scratch folder beneath `parent`, and removes it all again.
/// Returns the notices that a server would print.
pub async fn try_node(parent: &Path, settings: &Settings) -> Result<Vec<String>, ServerError> {
    let scratch = tempfile::Builder::new().prefix(".trial").tempdir_in(parent);
    let scratch = scratch.map_err(ServerError::doing("make a folder for a trial node"))?;
    let library = Library::new(scratch.path().join("images"));
    let small = local::Settings {
        pool_mib: Some(SMALLEST_POOL_MIB),
        fsync: false,
        ..local_settings(settings)
    };
    let driver = LocalDriver::open(&scratch.path().join("nodes"), library, small).await?;
    let driver = Driver::new(Arc::new(driver));
    let boot = async {
        driver.links.apply_link(&link()).await?;
        driver.apply_node(&node(settings)).await?;
        Ok(Vec::from_iter(
            driver.site.notices().into_iter().map(|it| it.text),
        ))
    };
    // Ctrl-C must not end the process here, as a node outlives whoever started it.
    let booted = tokio::select! {
        biased;
        _ = tokio::signal::ctrl_c() => {
            Err(ServerError::doing("finish the trial")(io::ErrorKind::Interrupted.into()))
        }
        booted = boot => booted,
    };
    let cleared = reconcile::clear(&driver).await;
    booted.and_then(|notices| Ok(cleared.map(|()| notices)?))
}

fn link() -> LinkPlan {
    LinkPlan {
        slice: SLICE,
        id: LINK,
        ends: vec![EndPlan {
            endpoint: Endpoint::Node {
                node: NODE,
                interface: INTERFACE,
                member: LOCAL_MEMBER.to_owned(),
            },
            outbound: Default::default(),
            inbound: Default::default(),
        }],
        carrier: true,
        flood: false,
        shared_vlan: None,
    }
}

fn node(settings: &Settings) -> NodePlan {
    NodePlan {
        at: NodeRef {
            slice: SLICE,
            node: NODE,
        },
        runtime: RuntimeKind::Container,
        member: LOCAL_MEMBER.to_owned(),
        hostname: "trial".to_owned(),
        image: BUILT_IN_IMAGE.to_owned(),
        size: settings.nodes.size(),
        run: Run::Running { boot: 1 },
        interfaces: vec![InterfacePlan {
            id: INTERFACE,
            number: 1,
            mac: Mac::of(INTERFACE),
            address: None,
            link: LINK,
        }],
        routes: Vec::new(),
        forwarding: false,
        egress: false,
        hosts: Vec::new(),
        environment: Default::default(),
        logins: Vec::new(),
        services: Vec::new(),
        mounts: Vec::new(),
    }
}
