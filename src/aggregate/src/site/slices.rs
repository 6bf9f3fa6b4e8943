//! Reads slices from the store, with no check of who is asking.

use std::sync::Arc;

use tessera_model::ids::SliceId;
use tessera_model::index::SliceName;
use tessera_model::slice::Slice;
use tessera_model::urn::Urn;
use tessera_store::{View, number_key};

use super::Site;
use crate::Result;

impl Site {
    pub(crate) fn holds_anything(&self, slice: &Urn) -> Result<bool> {
        Ok(self
            .store
            .read(|view| slice_named(view, slice))?
            .is_some_and(|slice| !slice.slivers.is_empty()))
    }

    /// A slice without the slivers that have expired.
    pub(crate) fn current(&self, id: SliceId) -> Result<Option<Arc<Slice>>> {
        Ok(self
            .store
            .read(|view| slice_numbered(view, id))?
            .map(|slice| self.unexpired(slice)))
    }

    pub(crate) fn unexpired(&self, mut slice: Arc<Slice>) -> Arc<Slice> {
        let now = self.now();
        if slice
            .next_deadline()
            .is_some_and(|deadline| deadline <= now)
        {
            let slice = Arc::make_mut(&mut slice);
            slice.expire(now);
            slice.prune();
        }
        slice
    }
}

pub(crate) fn slice_named(view: &View<'_>, urn: &Urn) -> Result<Option<Arc<Slice>>> {
    match view.get::<SliceName>(&urn.key())? {
        Some(name) => slice_numbered(view, name.slice),
        None => Ok(None),
    }
}

pub(crate) fn slice_numbered(view: &View<'_>, id: SliceId) -> Result<Option<Arc<Slice>>> {
    Ok(view.get(&number_key(id.0))?)
}
