//! Repairs the records after a restore from a backup, which holds no image, snapshot or volume
//! data.

use std::collections::BTreeSet;

use tessera_model::image::{DefaultImage, Image};
use tessera_model::slice::Slice;
use tessera_model::sliver::Sliver;
use tessera_model::volume::{State, Volume};

use super::Privileged;
use crate::Result;
use crate::site::draft::{Changes, Effect};

/// The resources whose records were restored without their data.
#[derive(Default)]
pub struct MissingData {
    pub images: Vec<String>,
    pub snapshots: usize,
    pub volumes: usize,
}

impl Privileged {
    /// Deletes the records of images and snapshots, and marks ready volumes as lost.
    pub async fn forget_missing_data(&self) -> Result<MissingData> {
        let losses = self
            .site
            .transact(Effect::Real, forget_file_records)
            .await?;
        self.sync_volume_states(&BTreeSet::new()).await?;
        self.site
            .audit(["restored the site from a backup".to_owned()])?;
        Ok(losses)
    }
}

fn forget_file_records(changes: &mut Changes<'_, '_>) -> Result<MissingData> {
    let volumes = changes.txn.scan::<Volume>("")?;
    let mut losses = MissingData {
        volumes: volumes.iter().filter(|it| it.state == State::Ready).count(),
        ..MissingData::default()
    };
    changes.txn.delete::<DefaultImage>("");
    for image in changes.txn.scan::<Image>("")? {
        changes.txn.delete::<Image>(&image.name);
        losses.images.push(image.name.clone());
    }
    for slice in changes.txn.scan::<Slice>("")? {
        let mut held = slice.slivers.iter().filter_map(Sliver::held);
        if held.any(|held| held.lineage.is_some()) {
            changes.edit(&slice.urn, &slice.owner, |draft| {
                let held = draft.slice.slivers.iter_mut().filter_map(Sliver::held_mut);
                let lineages = held.filter_map(|held| held.lineage.take());
                losses.snapshots += lineages.map(|it| it.snapshots.len()).sum::<usize>();
                Ok(())
            })?;
        }
    }
    Ok(losses)
}
