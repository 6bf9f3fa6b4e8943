//! Packages: administrators change them, and everyone else sees the public ones and their own.
//!
//! A node keeps a copy of its size, so changing a package affects no node. Readers use a
//! [`PackageCache`], which is rebuilt when the store's revision number shows that it is stale.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::SecondsFormat;
use serde_json::Value;
use tessera_model::package;
use tessera_model::package::rules::{Faults, Stage};
use tessera_model::package::search::{Filter, Page, Search, Table};
use tessera_model::package::{Attributes, Package, rules};
use tessera_model::time::Timestamp;
use tessera_store::{Counter, Store, Txn, View};
use tessera_support::blocking;
use uuid::Uuid;

use super::Catalog;
use crate::access::{Action, Admin, Principal, Resource};
use crate::{Conflict, Error, Missing, Result};

/// The sequence that every change of a package advances.
const REVISION: &str = "package";

/// The checks that an administrator skips for one change.
#[derive(Clone, Copy, Default)]
pub struct SkippedChecks {
    pub immutability: bool,
    pub validation: bool,
}

/// Every package at one revision.
#[derive(Default)]
pub(super) struct PackageCache {
    revision: u64,
    table: Table,
    /// The active packages of each name, newest first.
    active: BTreeMap<String, Vec<Arc<Package>>>,
}

impl Catalog {
    pub async fn add_package(
        &self,
        _: &Admin,
        mut attributes: Attributes,
        skip: SkippedChecks,
    ) -> Result<Arc<Package>> {
        if attributes
            .get("uuid")
            .is_none_or(|uuid| uuid.is_null() || uuid == "")
        {
            attributes.insert("uuid".into(), Uuid::new_v4().to_string().into());
        }
        let uuid = attributes
            .get("uuid")
            .and_then(Value::as_str)
            .and_then(rules::parse_uuid);
        let attributes = normalize(attributes).collect();
        self.site
            .commit(|txn| {
                if let Some(uuid) = uuid
                    && txn.get::<Package>(&uuid.to_string())?.is_some()
                {
                    return Err(Conflict::PackageExists.into());
                }
                rules::check_names(&attributes)?;
                self.validate(&attributes, skip, Stage::New)?;
                let uuid =
                    uuid.ok_or_else(|| Stage::New.with(rules::invalid("uuid", "must be UUID")))?;
                put(txn, uuid, None, attributes, self.site.clock.now())
            })
            .await
    }

    /// Merges `changes` in. A null removes its attribute.
    pub async fn update_package(
        &self,
        _: &Admin,
        uuid: &str,
        changes: Attributes,
        skip: SkippedChecks,
    ) -> Result<Arc<Package>> {
        self.site
            .commit(|txn| {
                let known = find(txn, uuid)?;
                rules::check_names(&changes)?;
                let mut attributes = known.attributes.clone();
                attributes.extend(normalize(changes).filter(|(name, _)| name != "created_at"));
                attributes.retain(|_, value| !value.is_null());
                // The UUID cannot change, even if the check of immutable attributes is skipped.
                if !skip.immutability || attributes.get("uuid") != known.attributes.get("uuid") {
                    rules::check_immutables(&known.attributes, &attributes)?;
                }
                self.validate(&attributes, skip, Stage::Updated)?;
                put(
                    txn,
                    known.uuid,
                    Some(known.number),
                    attributes,
                    self.site.clock.now(),
                )
            })
            .await
    }

    /// Packages record what nodes were given, so deleting one needs `force`.
    pub async fn delete_package(&self, _: &Admin, uuid: &str, force: bool) -> Result<()> {
        self.site
            .commit(|txn| {
                let known = find(txn, uuid)?;
                if !force {
                    return Err(Conflict::PackageNotDeletable.into());
                }
                txn.delete::<Package>(&known.uuid.to_string());
                Ok(txn.next(REVISION).map(drop)?)
            })
            .await
    }

    /// Returns a package. One that is hidden from `by`, or that fails `filter`, is reported as
    /// missing.
    pub fn package(&self, by: &Principal, uuid: &str, filter: &Filter) -> Result<Arc<Package>> {
        let package = self.site.store.read(|view| find(view, uuid))?;
        let is_seen = by.may(Action::Read, Resource::Package(&package));
        let is_found = is_seen && filter.matches(&package);
        is_found.then_some(package).ok_or_else(|| missing(uuid))
    }

    pub fn search_packages(&self, by: &Principal, search: &Search) -> Result<Page> {
        blocking(|| {
            let package_cache = self.site.store.read(|view| self.package_cache(view))?;
            let viewer = by.restricted_to().map(|uuid| uuid.to_string());
            Ok(package_cache.table.search(search, viewer.as_deref()))
        })
    }

    pub(super) fn package_cache(&self, view: &View<'_>) -> Result<Arc<PackageCache>> {
        let revision = view
            .get::<Counter>(REVISION)?
            .map_or(0, |counter| counter.last);
        let mut package_cache = self.package_cache.lock();
        if package_cache.revision != revision {
            *package_cache = Arc::new(PackageCache::new(revision, view.scan("")?));
        }
        Ok(Arc::clone(&package_cache))
    }

    fn validate(
        &self,
        attributes: &Attributes,
        skip: SkippedChecks,
        stage: Stage,
    ) -> Result<(), Faults> {
        if skip.validation {
            return Ok(());
        }
        rules::check(
            attributes,
            !self.site.settings().packages.ignore_cpu_cap,
            stage,
        )
    }
}

impl PackageCache {
    /// The packages that a new site starts with.
    pub(super) fn of_starters() -> Self {
        let package = |(attributes, number)| {
            Arc::new(Package {
                uuid: Uuid::nil(),
                number,
                attributes,
            })
        };
        Self::new(
            0,
            package::default_packages().zip(1..).map(package).collect(),
        )
    }

    /// Of the packages of this name that `user` may use, the newest. `user` is a UUID.
    pub(super) fn newest(&self, name: &str, user: Option<&str>) -> Option<&Arc<Package>> {
        self.active
            .get(name)?
            .iter()
            .find(|package| package.is_open_to(user))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.active.keys().map(String::as_str)
    }

    fn new(revision: u64, mut oldest_first: Vec<Arc<Package>>) -> Self {
        oldest_first.sort_unstable_by_key(|package| package.number);
        let mut active: BTreeMap<String, Vec<_>> = BTreeMap::new();
        for package in oldest_first
            .iter()
            .filter(|it| it.is_active() && it.size().is_some())
        {
            if let Some(name) = package.text("name") {
                active
                    .entry(name.to_owned())
                    .or_default()
                    .push(Arc::clone(package));
            }
        }
        for versions in active.values_mut() {
            versions.sort_by_cached_key(|package| std::cmp::Reverse(package.version_order()));
        }
        Self {
            revision,
            table: Table::new(oldest_first),
            active,
        }
    }
}

/// Adds the starter packages to a store that has never had a package. Deleted ones do not return.
pub(super) fn add_starters(store: &Store, now: Timestamp) -> Result<()> {
    store.write(|txn| {
        if txn.get::<Counter>(REVISION)?.is_none() {
            for attributes in package::default_packages() {
                put(txn, Uuid::new_v4(), None, attributes, now)?;
            }
        }
        Ok(())
    })
}

fn put(
    txn: &mut Txn<'_>,
    uuid: Uuid,
    number: Option<u64>,
    mut attributes: Attributes,
    now: Timestamp,
) -> Result<Arc<Package>> {
    let revision = txn.next(REVISION)?;
    attributes.retain(|_, value| match value {
        Value::Array(members) => !members.is_empty(),
        Value::Object(members) => !members.is_empty(),
        _ => !value.is_null(),
    });
    let created = attributes
        .get("created_at")
        .and_then(rules::parse_time)
        .unwrap_or(now);
    let stamp = |at: Timestamp| Value::from(at.to_rfc3339_opts(SecondsFormat::Millis, true));
    attributes.extend([
        ("uuid".to_owned(), uuid.to_string().into()),
        ("v".to_owned(), 1.into()),
        ("created_at".to_owned(), stamp(created)),
        ("updated_at".to_owned(), stamp(now)),
    ]);
    Ok(txn.put(Package {
        uuid,
        number: number.unwrap_or(revision),
        attributes,
    })?)
}

/// Drops the attributes that only the server sets, and turns whole floats such as `1024.0` into
/// integers.
fn normalize(attributes: Attributes) -> impl Iterator<Item = (String, Value)> {
    /// Beyond this, floats skip whole numbers.
    const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
    let own = attributes
        .into_iter()
        .filter(|(name, _)| name != "v" && name != "updated_at");
    own.map(|(name, value)| match value.as_f64() {
        Some(number) if number.fract() == 0.0 && number.abs() < EXACT => {
            (name, (number as i64).into())
        }
        _ => (name, value),
    })
}

fn find(view: &View<'_>, uuid: &str) -> Result<Arc<Package>> {
    view.get(uuid)?.ok_or_else(|| missing(uuid))
}

fn missing(uuid: &str) -> Error {
    Missing::Package(uuid.chars().take(128).collect()).into()
}
