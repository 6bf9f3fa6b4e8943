//! Makes and removes volumes' storage, and keeps the NFS gateway open while there is any volume.
//!
//! Volumes are handled in batches, so that many cost only one flush of the storage and one of the store.

use std::sync::Arc;
use std::time::Duration;

use tessera_aggregate::{Privileged, Result, VolumeOutcome};
use tessera_gateway::nfs::{Export, Exports, NfsGateway};
use tessera_model::volume::{State, Volume};
use tessera_runtime::{VolumeDriver, VolumePlan};
use tokio::time::timeout;
use tracing::warn;
use uuid::Uuid;

const BATCH_SIZE: usize = 256;
const RETRY_DELAY: Duration = Duration::from_secs(2);

pub struct VolumeReconciler {
    pub aggregate: Arc<Privileged>,
    pub storage: Arc<dyn VolumeDriver>,
    pub gateway: Option<NfsGateway>,
}

enum Pass {
    Idle,
    Progressed,
    Blocked,
}

impl VolumeReconciler {
    /// Compares the records with the storage that exists, and opens the gateway if it is needed.
    pub async fn start(&mut self) -> Result<()> {
        if !self.aggregate.has_volumes()? {
            return Ok(());
        }
        match self.storage.volumes().await {
            Ok(present) => self.aggregate.sync_volume_states(&present).await?,
            Err(error) => warn!(%error, "cannot look for volumes; none is taken for lost"),
        }
        self.sync_gateway().await.map(drop)
    }

    /// Runs until it is dropped.
    pub async fn run(mut self) {
        loop {
            let pass = self.pass().await.unwrap_or_else(|error| {
                warn!(error = error.detail(), "cannot see to volumes");
                Pass::Blocked
            });
            match pass {
                Pass::Progressed => {}
                Pass::Idle => self.aggregate.volumes_changed().await,
                Pass::Blocked => drop(timeout(RETRY_DELAY, self.aggregate.volumes_changed()).await),
            }
        }
    }

    async fn pass(&mut self) -> Result<Pass> {
        let volumes = self.aggregate.pending_volumes(BATCH_SIZE).await?;
        // The gateway opens before any volume becomes ready, so the export works from that moment.
        let is_gateway_ok = self.sync_gateway().await?;
        let (new, old): (Vec<_>, Vec<_>) =
            (volumes.iter().map(Arc::as_ref)).partition(|volume| volume.state == State::Creating);
        let mut outcomes = self.make(&new).await;
        outcomes.extend(self.remove(&old).await);
        if !outcomes.is_empty() {
            self.aggregate.record_volume_outcomes(outcomes).await?;
            Ok(Pass::Progressed)
        } else if volumes.is_empty() && is_gateway_ok {
            Ok(Pass::Idle)
        } else {
            Ok(Pass::Blocked)
        }
    }

    async fn make(&self, volumes: &[&Volume]) -> Vec<(Uuid, VolumeOutcome)> {
        let mut made = Vec::new();
        for &&Volume { uuid, size_mib, .. } in volumes {
            let outcome = self.storage.make_volume(VolumePlan { uuid, size_mib });
            match outcome.await {
                Err(error) if error.is_unreachable() => {
                    warn!(volume = %uuid, %error, "cannot make a volume yet");
                }
                outcome => made.push((uuid, outcome.map_err(|error| error.to_string()))),
            }
        }
        let flushed = self.flush(made.len()).await;
        let outcomes = made.into_iter().map(|(uuid, made)| {
            let outcome = made.and(flushed.clone()).inspect_err(|reason| {
                warn!(volume = %uuid, ?reason, "cannot make a volume");
            });
            let outcome = outcome.map_or_else(VolumeOutcome::NotMade, |()| VolumeOutcome::Made);
            (uuid, outcome)
        });
        outcomes.collect()
    }

    /// A volume that cannot be removed gets no outcome, so the next pass tries it again.
    async fn remove(&self, volumes: &[&Volume]) -> Vec<(Uuid, VolumeOutcome)> {
        let mut removed = Vec::new();
        for volume in volumes {
            match self.storage.remove_volume(volume.uuid).await {
                Ok(()) => removed.push((volume.uuid, VolumeOutcome::Removed)),
                Err(error) => warn!(volume = %volume.uuid, %error, "cannot remove a volume yet"),
            }
        }
        if let Err(reason) = self.flush(removed.len()).await {
            warn!(?reason, "cannot remove volumes yet");
            removed.clear();
        }
        removed
    }

    async fn flush(&self, changes: usize) -> Result<(), String> {
        if changes == 0 {
            return Ok(());
        }
        let flushed = self.storage.flush_volumes().await;
        flushed.map_err(|error| error.to_string())
    }

    /// Opens or closes the NFS gateway as needed. Returns false if it should be listening and cannot.
    async fn sync_gateway(&mut self) -> Result<bool> {
        let is_needed = self.aggregate.has_volumes()?;
        Ok(match &mut self.gateway {
            Some(gateway) if is_needed => gateway.open(),
            Some(gateway) => {
                gateway.close().await;
                true
            }
            None => true,
        })
    }
}

/// Tells the NFS gateway which volumes the aggregate exports.
pub struct VolumeExports(pub Arc<Privileged>);

impl Exports for VolumeExports {
    fn export(&self, volume: Uuid) -> Option<Export> {
        let volume = self.0.exported_volume(volume).ok()??;
        Some(Export {
            key: volume.key,
            size_mib: volume.size_mib,
        })
    }
}
