//! The pools' configuration, which is the settings plus administrators' overrides.

use std::collections::BTreeMap;
use std::sync::Arc;

use tessera_model::pool::{PoolRecord, Queue, VmSpec};
use tessera_store::{Txn, View};
use tessera_support::config;
use tessera_support::config::Settings;

use super::{PoolInput, Pools, Reader, queue};
use crate::access::Admin;
use crate::{Effect, Invalid, Missing, Result};

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    pub size: u32,
    pub recipe: VmSpec,
    pub aliases: Vec<String>,
    pub lifetime_hours: u32,
    pub max_lifetime_hours: u32,
}

impl Pools {
    pub fn pools(&self, _: &Reader) -> Result<Vec<Pool>> {
        self.site
            .store
            .read(|view| all_pools(view, &self.site.settings()))
    }

    /// The template that a pool's VMs are made from: its own, or else the default image.
    pub fn template_of(&self, pool: &Pool) -> Option<String> {
        let default_image = || Some(self.catalog.all_images().ok()?.first()?.name.clone());
        pool.recipe.template.clone().or_else(default_image)
    }

    /// Overrides pools' sizes; `None` goes back to the settings. Returns each pool before and after.
    pub async fn set_pool_sizes(
        &self,
        _: &Admin,
        sizes: BTreeMap<String, Option<u32>>,
    ) -> Result<Vec<(Pool, Pool)>> {
        self.override_pools(sizes, |record, size| record.size = size)
            .await
    }

    /// Like [`Pools::set_pool_sizes`], for templates. Unclaimed VMs of another template are
    /// replaced.
    pub async fn set_pool_templates(
        &self,
        _: &Admin,
        templates: BTreeMap<String, Option<String>>,
    ) -> Result<Vec<(Pool, Pool)>> {
        let settings = self.site.settings();
        require_pools(&settings, templates.keys())?;
        // Validate first, so that a mistyped template does not destroy a pool's VMs.
        for (name, template) in templates.iter().filter(|(_, template)| template.is_some()) {
            let mut pool = self
                .site
                .store
                .read(|view| find_pool(view, &settings, name))?;
            pool.recipe.template.clone_from(template);
            self.check_recipe(&pool)?;
        }
        self.override_pools(templates, |record, template| record.template = template)
            .await
    }

    /// Destroys the pools' unclaimed VMs, which the controller then replaces.
    pub async fn reset_pools(&self, _: &Admin, names: Vec<String>) -> Result<()> {
        require_pools(&self.site.settings(), &names)?;
        self.site
            .transact(Effect::Real, |changes| {
                for name in &names {
                    for stage in [Queue::Pending, Queue::Ready] {
                        let stock = queue(changes.txn, stage, Some(name))?;
                        stock
                            .iter()
                            .try_for_each(|vm| self.discard_vm(changes, vm))?;
                    }
                }
                Ok(())
            })
            .await?;
        self.backoff.clear(&names);
        self.site.status_cache.notify();
        Ok(())
    }

    /// Checks that a pool's image and package exist. A pool never gets a substitute.
    pub(super) fn check_recipe(&self, pool: &Pool) -> Result<()> {
        let lacking = |what, name: &str| {
            let reason = format!("the site has no {what} {name:?}");
            Err(Invalid::from(PoolInput::Recipe {
                pool: pool.name.clone(),
                reason,
            })
            .into())
        };
        let images = self.catalog.all_images()?;
        match (pool.recipe.image(), &pool.recipe.package) {
            (Some(name), _) if !images.iter().any(|image| image.name == name) => {
                lacking("image", name)
            }
            (_, Some(name)) if self.catalog.sliver_type(self.site.urn(), name).is_err() => {
                lacking("public package", name)
            }
            _ => Ok(()),
        }
    }

    async fn override_pools<T>(
        &self,
        values: BTreeMap<String, T>,
        set: impl Fn(&mut PoolRecord, T),
    ) -> Result<Vec<(Pool, Pool)>> {
        let settings = self.site.settings();
        require_pools(&settings, values.keys())?;
        let names: Vec<String> = values.keys().cloned().collect();
        let change = |txn: &mut Txn<'_>, name: String, value| {
            let before = find_pool(txn, &settings, &name)?;
            edit_record(txn, &name, |record| set(record, value))?;
            Ok((before, find_pool(txn, &settings, &name)?))
        };
        let pools = self.site.commit(|txn| {
            let pools = values
                .into_iter()
                .map(|(name, value)| change(txn, name, value))
                .collect();
            // The controller's pass starts with a transaction, so it waits for this one.
            self.backoff.clear(&names);
            self.site.status_cache.notify();
            pools
        });
        pools.await
    }
}

pub(super) fn all_pools(view: &View<'_>, settings: &Settings) -> Result<Vec<Pool>> {
    let names = settings.pools.keys();
    names.map(|name| find_pool(view, settings, name)).collect()
}

pub(super) fn find_pool(view: &View<'_>, settings: &Settings, name: &str) -> Result<Pool> {
    let pool = settings
        .pools
        .get(name)
        .ok_or_else(|| Missing::Pools(vec![name.to_owned()]))?;
    let record = record(view, name)?;
    let max_lifetime_hours = max_lifetime(settings, Some(pool));
    let lifetime = pool
        .lifetime_hours
        .unwrap_or(settings.vmpooler.lifetime_hours);
    Ok(Pool {
        name: name.to_owned(),
        size: record.size.unwrap_or(pool.size),
        recipe: VmSpec {
            template: record.template.or(pool.image.clone()),
            package: pool.package.clone(),
        },
        aliases: pool.aliases.clone(),
        lifetime_hours: lifetime.get().min(max_lifetime_hours),
        max_lifetime_hours,
    })
}

/// The longest lease in hours. `pool` is `None` if the pool has been removed from the settings.
pub(super) fn max_lifetime(settings: &Settings, pool: Option<&config::Pool>) -> u32 {
    let site = settings.leases.max_days.get().saturating_mul(24);
    let own = pool.and_then(|pool| pool.max_lifetime_hours);
    let own = own.or(settings.vmpooler.max_lifetime_hours);
    own.map_or(site, |hours| hours.get().min(site))
}

pub(super) fn record(view: &View<'_>, pool: &str) -> Result<PoolRecord> {
    let new = || PoolRecord {
        name: pool.to_owned(),
        ..PoolRecord::default()
    };
    Ok(view.get(pool)?.map_or_else(new, Arc::unwrap_or_clone))
}

pub(super) fn edit_record(
    txn: &mut Txn<'_>,
    pool: &str,
    edit: impl FnOnce(&mut PoolRecord),
) -> Result<()> {
    let mut record = record(txn, pool)?;
    edit(&mut record);
    txn.put(record)?;
    Ok(())
}

/// The pools that each name or alias refers to. A pool with exactly that name comes first.
pub(super) fn resolve_pools<'a>(
    settings: &Settings,
    names: impl IntoIterator<Item = &'a String>,
) -> Result<Vec<Vec<String>>> {
    let mut unknown = Vec::new();
    let resolve = |name: &String| {
        let own = settings.pools.get_key_value(name);
        let aliased = settings
            .pools
            .iter()
            .filter(|(other, pool)| *other != name && pool.aliases.contains(name));
        let pools: Vec<String> = own
            .into_iter()
            .chain(aliased)
            .map(|(name, _)| name.clone())
            .collect();
        if pools.is_empty() {
            unknown.push(name.clone());
        }
        pools
    };
    let resolved: Vec<_> = names.into_iter().map(resolve).collect();
    if unknown.is_empty() && !resolved.is_empty() {
        Ok(resolved)
    } else {
        Err(Missing::Pools(unknown).into())
    }
}

fn require_pools<'a>(
    settings: &Settings,
    names: impl IntoIterator<Item = &'a String>,
) -> Result<()> {
    let unknown: Vec<String> = names
        .into_iter()
        .filter(|name| !settings.pools.contains_key(*name))
        .cloned()
        .collect();
    if unknown.is_empty() {
        Ok(())
    } else {
        Err(Missing::Pools(unknown).into())
    }
}
