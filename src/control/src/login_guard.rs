//! Connects the SSH gateway to the aggregate: it says who may log in to a node, and opens the
//! connection to that node.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tessera_aggregate::Privileged;
use tessera_gateway::{Directory, LoginPolicy};
use tessera_model::ids::NodeRef;
use tessera_model::time::NEVER;
use tessera_node::{NodeConnector, NodeStream};
use tokio::time::timeout;

/// How long a login waits for the node to catch up with a change to its slice.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct LoginGuard {
    pub aggregate: Arc<Privileged>,
    pub connector: Arc<dyn NodeConnector>,
}

impl Directory for LoginGuard {
    fn login_policy(&self, node: NodeRef) -> Option<LoginPolicy> {
        let slice = self.aggregate.current(node.slice).ok()??;
        let sliver = slice.slivers.iter().find(|sliver| sliver.id == node.node)?;
        (sliver.is_started() && slice.shutdown.is_none()).then(|| LoginPolicy {
            accounts: self.aggregate.admitted_accounts(&slice),
            slice: slice.urn.name().to_owned(),
            node: sliver.name().to_owned(),
            expires: Some(sliver.expires()).filter(|end| *end != NEVER),
        })
    }

    fn resolve(&self, host: &str) -> Option<NodeRef> {
        self.aggregate.node_named(host)
    }
}

#[async_trait]
impl NodeConnector for LoginGuard {
    /// A key is accepted as soon as it is stored, but the reconciler needs a moment more to make its
    /// account. This waits for that, so that a login straight after the API's reply works.
    async fn connect(&self, node: NodeRef) -> io::Result<NodeStream> {
        if let Ok(Some(slice)) = self.aggregate.current(node.slice) {
            drop(
                timeout(
                    CATCH_UP_TIMEOUT,
                    self.aggregate
                        .status_cache()
                        .settled(slice.id, slice.revision),
                )
                .await,
            );
        }
        self.connector.connect(node).await
    }
}
