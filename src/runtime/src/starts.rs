//! Lets `halt` interrupt a call that is making a node run.
//!
//! A frozen node's agent cannot answer, so such a call would otherwise wait for its timeout. Only
//! waits for the agent are abandoned. Work in the kernel or the engine would go on in the background
//! and overlap the node's next call, so it is finished, and the call checks between its steps.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tessera_model::ids::NodeRef;
use tokio_util::sync::CancellationToken;

use crate::error::{DriverError, Result};

/// The calls that are under way, by node.
#[derive(Default)]
pub struct Starts(Mutex<HashMap<NodeRef, Arc<Start>>>);

#[derive(Default)]
pub struct Start {
    halted: CancellationToken,
    /// Held during steps that would hang if the node's processes were frozen meanwhile.
    pub unfreezable: Mutex<()>,
}

impl Starts {
    /// Runs `start`. If the node is halted meanwhile, `freeze` follows, to cover whatever was
    /// started after the halt, and the outcome is [`DriverError::Halted`].
    pub async fn run<F: Future<Output = Result<()>>>(
        &self,
        node: NodeRef,
        start: impl FnOnce(Arc<Start>) -> F,
        freeze: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let state = Arc::<Start>::default();
        self.0.lock().insert(node, Arc::clone(&state));
        let registration = Registration(self, node);
        let outcome = start(Arc::clone(&state)).await;
        drop(registration);
        if state.check().is_ok() {
            return outcome;
        }
        freeze.await.and(Err(DriverError::Halted))
    }

    /// Interrupts the node's call, and returns it if there is one.
    pub fn interrupt(&self, node: NodeRef) -> Option<Arc<Start>> {
        let starts = self.0.lock();
        (starts.get(&node).cloned()).inspect(|start| start.halted.cancel())
    }
}

impl Start {
    /// Fails once the node has been halted.
    pub fn check(&self) -> Result<()> {
        match self.halted.is_cancelled() {
            true => Err(DriverError::Halted),
            false => Ok(()),
        }
    }

    /// Abandons `wait` when the node is halted.
    pub async fn unless_halted<T>(&self, wait: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.halted.run_until_cancelled(wait).await;
        outcome.unwrap_or(Err(DriverError::Halted))
    }
}

/// Removes a call's entry, even if the call is dropped.
struct Registration<'a>(&'a Starts, NodeRef);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::future::pending;

    use tessera_model::ids::{SliceId, SliverId};

    use super::*;

    const NODE: NodeRef = NodeRef {
        slice: SliceId(1),
        node: SliverId(2),
    };

    #[tokio::test]
    async fn a_halt_ends_the_wait_freezes_the_node_and_spares_the_next_call() {
        let (starts, freezes) = (Starts::default(), Cell::new(0));
        let freeze = async || {
            freezes.set(freezes.get() + 1);
            Ok(())
        };
        let stuck = async |start: Arc<Start>| start.unless_halted(pending()).await;
        let (outcome, interrupted) = tokio::join!(
            biased;
            starts.run(NODE, stuck, freeze()),
            async { starts.interrupt(NODE) }
        );
        assert!(matches!(outcome, Err(DriverError::Halted)) && interrupted.is_some());

        assert!(starts.interrupt(NODE).is_none());
        let prompt = async |start: Arc<Start>| start.check();
        starts.run(NODE, prompt, freeze()).await.unwrap();
        assert_eq!(freezes.get(), 1);
    }
}
