//! The operations on volumes.
//!
//! An administrator acts for any owner. To anyone else, another owner's volume does not exist.
//! Every change goes through [`save`], which derives the indexes from the difference.

mod mounts;
mod reservations;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tessera_model::user::User;
use tessera_model::volume::{Claim, Predicate, References, State, Volume, VolumeName, is_name};
use tessera_store::{Txn, View};
use tessera_support::blocking;
use tokio::sync::Notify;
use uuid::Uuid;

pub(crate) use self::mounts::grant_mounts;
pub(crate) use self::reservations::end_reservation;
use crate::access::{Action, Principal, Resource, authorize};
use crate::site::volumes::{amend, new_key, save};
use crate::site::{Site, capacity};
use crate::{Conflict, Effect, Invalid, Missing, Result, Shortage};

/// How many references can be added to one volume by hand.
const MAX_ADDED_REFERENCES: usize = 1000;
/// The size of a volume that asks for none, if the site offers it.
const DEFAULT_SIZE_MIB: u64 = 10_240;

pub struct NewVolume {
    pub uuid: Option<Uuid>,
    pub owner: Uuid,
    pub name: Option<String>,
    pub size_mib: Option<u64>,
    pub networks: Vec<Uuid>,
    pub labels: BTreeMap<String, String>,
}

/// Names a volume, and the owner that it must have if one is given.
#[derive(Clone, Copy)]
pub struct VolumeRef {
    pub uuid: Uuid,
    pub owner: Option<Uuid>,
}

pub struct Volumes {
    site: Arc<Site>,
    /// Wakes the volumes' reconciler.
    pub(crate) changed: Notify,
}

impl Volumes {
    pub(crate) fn new(site: Arc<Site>) -> Self {
        Self {
            site,
            changed: Notify::new(),
        }
    }

    /// The sizes on offer, in MiB.
    pub fn sizes(&self) -> BTreeSet<u64> {
        let settings = self.site.settings();
        let sizes = settings.volumes.sizes_mib.iter();
        sizes.map(|size| size.get().into()).collect()
    }

    pub async fn create(&self, by: &Principal, new: NewVolume) -> Result<Arc<Volume>> {
        authorize(by, Action::Control, Resource::Volumes(new.owner))?;
        let uuid = new.uuid.unwrap_or_else(Uuid::new_v4);
        let random_name = || format!("{}{}", uuid.simple(), Uuid::new_v4().simple());
        let name = new.name.unwrap_or_else(random_name);
        let key = new_key()?;
        self.site
            .commit(|txn| {
                require_free_name(txn, new.owner, &name)?;
                if txn.get::<Volume>(&uuid.to_string())?.is_some() {
                    return Err(Conflict::VolumeExists(uuid.to_string()).into());
                }
                let volume = Volume {
                    uuid,
                    owner: new.owner,
                    user: user_of(txn, by, new.owner)?.map(|user| user.urn.clone()),
                    size_mib: self.choose_size(new.size_mib)?,
                    networks: new.networks,
                    labels: new.labels,
                    created: self.site.clock.now(),
                    state: State::Creating,
                    server: Uuid::new_v4(),
                    key,
                    references: References {
                        reserved: reservations::claimants(txn, new.owner, &name)?,
                        ..References::default()
                    },
                    name,
                };
                capacity::take(txn, &self.site, volume.scopes(), volume.usage())?;
                self.changed.notify_one();
                save(txn, None, volume)
            })
            .await
    }

    pub fn get(&self, by: &Principal, which: VolumeRef) -> Result<Arc<Volume>> {
        self.site
            .store
            .read(|view| find(view, by, Action::Read, which))
    }

    /// The volumes that `by` may see and that match `predicate`, of one owner or of all.
    pub fn list(
        &self,
        by: &Principal,
        owner: Option<Uuid>,
        predicate: &Predicate,
    ) -> Result<Vec<Arc<Volume>>> {
        let read = |view: &View<'_>| match by.restricted_to().or(owner) {
            Some(owner) => indexed(view, &format!("{owner}/")),
            None => Ok(view.scan("")?),
        };
        blocking(|| {
            let mut volumes = self.site.store.read(read)?;
            volumes.retain(|volume| is_owner(owner, volume.owner) && predicate.holds_for(volume));
            Ok(volumes)
        })
    }

    pub async fn rename(
        &self,
        by: &Principal,
        which: VolumeRef,
        name: String,
    ) -> Result<Arc<Volume>> {
        self.change_volume(by, which, |txn, volume| {
            if volume.name != name {
                require_free_name(txn, volume.owner, &name)?;
                require_unused(volume)?;
                volume.references.reserved = reservations::claimants(txn, volume.owner, &name)?;
                volume.name = name;
            }
            Ok(())
        })
        .await
    }

    /// Deletes a volume. With `force`, one that is in use is first unmounted from its nodes.
    pub async fn delete(&self, by: &Principal, which: VolumeRef, force: bool) -> Result<()> {
        self.site
            .transact(Effect::Real, |changes| {
                let volume = find(changes.txn, by, Action::Control, which)?;
                if !force && volume.state != State::Deleting {
                    require_unused(&volume)?;
                }
                changes.unmount_everywhere(&volume)?;
                self.changed.notify_one();
                amend(changes.txn, &volume, |volume| {
                    volume.references = References::default();
                    volume.state = State::Deleting;
                })
            })
            .await
    }

    /// Records that a machine uses a volume, which fulfils that machine's reservation for it.
    pub async fn add_reference(&self, by: &Principal, to: VolumeRef, machine: Uuid) -> Result<()> {
        let add = |txn: &mut Txn<'_>, volume: &mut Volume| {
            let claim = Claim {
                owner: volume.owner,
                name: volume.name.clone(),
                machine,
            };
            end_reservation(txn, &claim)?;
            volume.references.reserved.remove(&machine);
            volume.references.added.insert(machine);
            if volume.references.added.len() > MAX_ADDED_REFERENCES {
                let (what, limit) = ("references to a volume", MAX_ADDED_REFERENCES);
                return Err(Shortage::Count { what, limit }.into());
            }
            Ok(())
        };
        self.change_volume(by, to, add).await.map(drop)
    }

    /// Removes a machine's reference. The reference of a node that mounts the volume lasts as long
    /// as the mount.
    pub async fn remove_reference(
        &self,
        by: &Principal,
        from: VolumeRef,
        machine: Uuid,
    ) -> Result<()> {
        let remove = |_: &mut Txn<'_>, volume: &mut Volume| {
            volume.references.added.remove(&machine);
            volume.references.reserved.remove(&machine);
            Ok(())
        };
        self.change_volume(by, from, remove).await.map(drop)
    }

    async fn change_volume(
        &self,
        by: &Principal,
        which: VolumeRef,
        edit: impl FnOnce(&mut Txn<'_>, &mut Volume) -> Result<()>,
    ) -> Result<Arc<Volume>> {
        self.site
            .commit(|txn| {
                let before = find(txn, by, Action::Control, which)?;
                let mut volume = Volume::clone(&before);
                edit(txn, &mut volume)?;
                save(txn, Some(&before), volume)
            })
            .await
    }

    fn choose_size(&self, requested: Option<u64>) -> Result<u64, Invalid> {
        let offered = self.sizes();
        let chosen = match requested {
            Some(size) => offered.get(&size),
            None => offered.get(&DEFAULT_SIZE_MIB).or(offered.first()),
        };
        chosen.copied().ok_or_else(|| Invalid::VolumeSize {
            offered: offered.into_iter().collect(),
        })
    }
}

fn find(view: &View<'_>, by: &Principal, action: Action, which: VolumeRef) -> Result<Arc<Volume>> {
    view.get::<Volume>(&which.uuid.to_string())?
        .filter(|found| {
            by.may(action, Resource::Volumes(found.owner)) && is_owner(which.owner, found.owner)
        })
        .ok_or_else(|| Missing::Volume(which.uuid.to_string()).into())
}

/// The one volume of an owner that holds this name.
pub(crate) fn named(view: &View<'_>, owner: Uuid, name: &str) -> Result<Option<Arc<Volume>>> {
    let same_name = indexed(view, &format!("{owner}/{name}/"))?;
    Ok(same_name.into_iter().find(|volume| volume.holds_name()))
}

fn indexed(view: &View<'_>, prefix: &str) -> Result<Vec<Arc<Volume>>> {
    let entries = view.scan::<VolumeName>(prefix)?.into_iter();
    let volumes = entries.filter_map(|entry| view.get(&entry.volume.to_string()).transpose());
    Ok(volumes.collect::<Result<_, _>>()?)
}

fn user_of(view: &View<'_>, by: &Principal, owner: Uuid) -> Result<Option<Arc<User>>> {
    match by.user().filter(|user| user.uuid == owner) {
        Some(user) => Ok(Some(Arc::clone(user))),
        None => Ok((view.scan::<User>("")?.into_iter()).find(|user| user.uuid == owner)),
    }
}

fn is_owner(required: Option<Uuid>, owner: Uuid) -> bool {
    required.is_none_or(|required| required == owner)
}

fn require_name(name: &str) -> Result<(), Invalid> {
    is_name(name).then_some(()).ok_or(Invalid::VolumeName)
}

fn require_free_name(view: &View<'_>, owner: Uuid, name: &str) -> Result<()> {
    require_name(name)?;
    match named(view, owner, name)? {
        Some(_) => Err(Conflict::VolumeExists(name.to_owned()).into()),
        None => Ok(()),
    }
}

fn require_unused(volume: &Volume) -> Result<(), Conflict> {
    if volume.references.is_empty() {
        return Ok(());
    }
    Err(Conflict::VolumeInUse {
        name: volume.name.clone(),
        users: volume.references.machines().into_iter().collect(),
    })
}
