//! Chooses each node's size, image and machine, with substitutes for other testbeds' names.
//!
//! An [`Offer`] is what one user can have at one moment. It needs no store, so `tessera rspec
//! check` applies the same rules.

use std::ops::RangeInclusive;
use std::sync::Arc;

use tessera_model::cluster::{Cluster, LOCAL_MEMBER};
use tessera_model::plan::Size;
use tessera_model::sliver::Node;
use tessera_model::topology::{Requirements, Topology};
use tessera_model::urn::Urn;
use tessera_model::user::User;
use tessera_store::View;
use tessera_support::config::Settings;

use super::Catalog;
use super::images::ImageOffer;
use super::packages::PackageCache;
use super::substitutions::Substitutions;
use crate::{Invalid, Missing, Result};

/// The name that GENI racks and geni-lib use for whatever a site's usual node is.
pub(crate) const DEFAULT_SLIVER_TYPE: &str = "default-vm";
/// Emulab's name for a machine that hosts virtual nodes. It implies no size.
const HARDWARE_TYPE: &str = "pcvm";
/// Nodes share the host's kernel, so this is the `os` of every image.
const IMAGE_OS: &str = "linux";
const MIN_MEMORY_MIB: u64 = 32;
const MIN_DISK_MIB: u64 = 16;

/// OpenStack's and ExoGENI's sizes. Types that name no size, such as `raw-pc`, get the default.
const SLIVER_TYPES: &[(&str, &str)] = &[
    ("*.nano", "tiny"),
    ("*.micro", "tiny"),
    ("*.tiny", "tiny"),
    ("*.small", "small"),
    ("*.medium", "medium"),
    ("*.*large", "large"),
    ("xosmall", "small"),
    ("xomedium", "medium"),
    ("xo*large", "large"),
    ("exogeni-m4", "large"),
];
/// Emulab's and CloudLab's servers.
const HARDWARE_TYPES: &[(&str, &str)] = &[
    ("pc3000", "small"),
    ("c220g*", "medium"),
    ("c6*", "medium"),
    ("c8220*", "medium"),
    ("d430", "medium"),
    ("d710", "medium"),
    ("d820", "medium"),
    ("dl360", "medium"),
    ("m400", "medium"),
    ("m510", "medium"),
    ("xl170", "medium"),
];

/// A size of node that can be asked for by name: a package, or `default-vm`.
pub struct SliverType {
    pub name: String,
    pub size: Size,
    os: Option<String>,
}

pub(crate) struct Offer<'a> {
    aggregate: &'a Urn,
    settings: &'a Settings,
    package_cache: Arc<PackageCache>,
    images: ImageOffer,
    cluster: Arc<Cluster>,
    /// The UUID of the user, if they are enrolled here.
    user: Option<String>,
    /// Set when there is no store. A package that the settings name is then assumed to exist.
    offline: bool,
}

/// The resources that are chosen for a node's requirements.
pub(crate) struct Choice {
    pub(crate) sliver_type: String,
    pub(crate) image: String,
    pub(crate) size: Size,
    /// The requested machine. If there is none, placement chooses one.
    pub(crate) component: Option<String>,
    pub(crate) exclusive: bool,
    /// A sentence for each thing that differs from what was asked for.
    pub(crate) substituted: Vec<String>,
}

/// What a site with these settings and the starter packages would substitute in `topology`.
pub(crate) fn preview_substitutions(
    aggregate: &Urn,
    settings: &Settings,
    topology: &Topology,
) -> Result<Vec<String>> {
    let offer = Offer {
        aggregate,
        settings,
        package_cache: Arc::new(PackageCache::of_starters()),
        images: ImageOffer::offline(),
        cluster: Arc::default(),
        user: None,
        offline: true,
    };
    let mut substitutions = Substitutions::default();
    for node in &topology.nodes {
        substitutions.add(
            &node.name,
            offer.choose(&node.requirements, None)?.substituted,
        );
    }
    offer.allow(substitutions)
}

impl Catalog {
    /// The newest active package of this name that `user` may use. Nothing is substituted.
    pub(crate) fn sliver_type(&self, user: &Urn, name: &str) -> Result<SliverType> {
        let settings = self.site.settings();
        let found = self
            .site
            .store
            .read(|view| self.offer(view, &settings, user))?
            .sliver_type(name);
        Ok(found.ok_or_else(|| Missing::SliverType(name.chars().take(128).collect()))?)
    }

    pub(crate) fn offer<'a>(
        &'a self,
        view: &View<'_>,
        settings: &'a Settings,
        user: &Urn,
    ) -> Result<Offer<'a>> {
        Ok(Offer {
            aggregate: self.site.urn(),
            settings,
            package_cache: self.package_cache(view)?,
            images: ImageOffer::of(view)?,
            cluster: self.site.cluster(),
            user: view
                .get::<User>(&user.key())?
                .map(|user| user.uuid.to_string()),
            offline: false,
        })
    }

    /// Whether `requirements` are those that a node was made from, or name what it was given, as
    /// its manifest does.
    pub(crate) fn is_same_request(&self, requirements: &Requirements, node: &Node) -> bool {
        let granted = Requirements {
            sliver_type: Some(node.sliver_type.clone()),
            image: Some(self.site.image_urn(&node.image).into()),
            component: Some(self.site.component_urn(&node.component).into()),
            exclusive: node.exclusive,
            ..node.spec.requirements.clone()
        };
        *requirements == node.spec.requirements || *requirements == granted
    }
}

impl Offer<'_> {
    /// Every sliver type, the default first.
    pub(crate) fn sliver_types(&self) -> impl Iterator<Item = SliverType> {
        let packages = self
            .package_cache
            .names()
            .filter(|name| *name != DEFAULT_SLIVER_TYPE);
        let names = std::iter::once(DEFAULT_SLIVER_TYPE).chain(packages);
        names.filter_map(|name| self.sliver_type(name))
    }

    pub(crate) fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// Chooses the resources for one node. `home` is the node's machine, if the node already
    /// exists.
    pub(crate) fn choose(&self, requirements: &Requirements, home: Option<&str>) -> Result<Choice> {
        let mut substituted = Vec::new();
        let sliver_type = self.sliver_type_for(requirements);
        if let Some(os) = sliver_type
            .os
            .clone()
            .filter(|_| !sliver_type.takes_images())
        {
            return Err(Invalid::PackageOs {
                package: sliver_type.name,
                os,
                image_os: IMAGE_OS,
            }
            .into());
        }
        let image =
            self.images
                .choose(self.aggregate, self.settings, requirements.image.as_deref());
        let component = self.machine_for(requirements);
        let machine = component.or(home).or(self.only_machine());
        let hardware = requirements
            .hardware_type
            .as_deref()
            .filter(|name| *name != HARDWARE_TYPE);
        let urn = |kind, name| Some(self.aggregate.sibling(kind, name));
        for (what, asked, given, urn) in [
            (
                "sliver type",
                requirements.sliver_type.as_deref(),
                sliver_type.name.as_str(),
                None,
            ),
            ("hardware type", hardware, &sliver_type.name, None),
            (
                "image",
                requirements.image.as_deref(),
                image,
                urn("image", image),
            ),
            (
                "machine",
                requirements
                    .component
                    .as_deref()
                    .filter(|_| machine.is_some()),
                machine.unwrap_or_default(),
                machine.and_then(|name| urn("node", name)),
            ),
        ] {
            let is_given =
                |asked: &str| asked == given || (urn.is_some() && asked.parse().ok() == urn);
            if let Some(asked) = asked.filter(|asked| !is_given(asked)) {
                substituted.push(format!(
                    "{what} {asked:?} is not offered here: using {given:?}"
                ));
            }
        }
        if let Some(asked) = requirements
            .component
            .as_ref()
            .filter(|_| machine.is_none())
        {
            substituted.push(format!(
                "machine {asked:?} is not offered here: using any that has room"
            ));
        }
        Ok(Choice {
            size: self.resized(sliver_type.size, requirements, &mut substituted),
            sliver_type: sliver_type.name,
            image: image.to_owned(),
            component: component.map(str::to_owned),
            exclusive: requirements.exclusive && self.offers_whole(machine, &mut substituted),
            substituted,
        })
    }

    /// The substitutions as warnings, unless the site is strict and there are any.
    pub(crate) fn allow(&self, substitutions: Substitutions) -> Result<Vec<String>> {
        let mut warnings = substitutions.into_warnings();
        if self.settings.rspec.strict
            && let Some(first) = warnings.next()
        {
            return Err(Invalid::Strict(first).into());
        }
        Ok(warnings.collect())
    }

    fn sliver_type(&self, name: &str) -> Option<SliverType> {
        let Some(package) = self.package_cache.newest(name, self.user.as_deref()) else {
            let tables = &self.settings.substitute;
            let is_assumed = self.offline
                && (tables.sliver_types.maps_to(name) || tables.hardware_types.maps_to(name));
            return (is_assumed || name == DEFAULT_SLIVER_TYPE).then(|| self.of_default_size(name));
        };
        Some(SliverType {
            name: name.to_owned(),
            size: package.size()?,
            os: package
                .text("os")
                .filter(|os| !os.is_empty())
                .map(str::to_owned),
        })
    }

    /// A local name has priority. After that the hardware type is tried, because it indicates a
    /// size better than another site's sliver type does.
    fn sliver_type_for(&self, requirements: &Requirements) -> SliverType {
        let tables = &self.settings.substitute;
        let asked = requirements.sliver_type.as_deref();
        let hardware = requirements
            .hardware_type
            .as_deref()
            .filter(|name| *name != HARDWARE_TYPE);
        let by_hardware = hardware
            .into_iter()
            .flat_map(|name| tables.hardware_types.lookup(name, HARDWARE_TYPES));
        let by_type = asked
            .into_iter()
            .flat_map(|name| tables.sliver_types.lookup(name, SLIVER_TYPES));
        let mut names = asked
            .into_iter()
            .chain(hardware)
            .chain(by_hardware)
            .chain(by_type)
            .chain([DEFAULT_SLIVER_TYPE]);
        let found = names.find_map(|name| self.sliver_type(name));
        found.unwrap_or_else(|| self.of_default_size(DEFAULT_SLIVER_TYPE))
    }

    fn of_default_size(&self, name: &str) -> SliverType {
        SliverType {
            name: name.to_owned(),
            size: self.settings.nodes.size(),
            os: None,
        }
    }

    fn machine_for<'w>(&'w self, requirements: &'w Requirements) -> Option<&'w str> {
        // The last part of a URN, or a bare name.
        let asked = requirements
            .component
            .as_deref()
            .and_then(|name| name.rsplit('+').next());
        let mapped = asked
            .into_iter()
            .flat_map(|name| self.settings.substitute.machines.lookup(name, &[]));
        let mut names = asked.into_iter().chain(mapped);
        names.find(|name| self.cluster.members.contains_key(*name))
    }

    fn only_machine(&self) -> Option<&str> {
        let mut names = self.cluster.members.keys();
        match (names.next(), names.next()) {
            _ if self.offline => Some(LOCAL_MEMBER),
            (Some(only), None) => Some(only),
            _ => None,
        }
    }

    /// Whether an exclusive node may have `machine` to itself, or with none named, any.
    fn offers_whole(&self, machine: Option<&str>, substituted: &mut Vec<String>) -> bool {
        let capacity = &self.settings.capacity;
        let offers_any = || (self.cluster.members.keys()).any(|it| capacity.offers_whole(it));
        let lack = match machine {
            Some(name) if capacity.offers_whole(name) => return true,
            None if offers_any() => return true,
            Some(name) if offers_any() => {
                format!("machine {name:?} is not offered whole: exclusive nodes share it")
            }
            _ => "whole machines are not offered here: exclusive nodes share one".to_owned(),
        };
        substituted.push(lack);
        false
    }

    /// Applies the sizes in Emulab's `xen` element, each clamped to the site's limits.
    fn resized(
        &self,
        size: Size,
        requirements: &Requirements,
        substituted: &mut Vec<String>,
    ) -> Size {
        let mut bounded = |asked: Option<u64>, bounds: RangeInclusive<u64>, unit: &str| {
            let asked = asked?;
            let given = asked.max(*bounds.start()).min(*bounds.end());
            if given != asked {
                substituted.push(format!(
                    "a node with {asked} {unit} is not offered here: using {given}"
                ));
            }
            Some(given)
        };
        let most = &self.settings.nodes;
        let memory = bounded(
            requirements.memory_mib,
            MIN_MEMORY_MIB..=most.max_memory_mib.get().into(),
            "MiB of memory",
        );
        let disk = bounded(
            requirements.disk_mib,
            MIN_DISK_MIB..=most.max_disk_mib.get().into(),
            "MiB of disk",
        );
        let cores = bounded(
            requirements.cores.map(u64::from),
            1..=most.max_cores.get().into(),
            "cores",
        );
        Size {
            memory_mib: memory.unwrap_or(size.memory_mib),
            cpu_percent: cores
                .and_then(|cores| (cores * 100).try_into().ok())
                .or(size.cpu_percent),
            // Xen's `disk` is a further disk, beside the one that the system is on.
            disk_mib: size.disk_mib.saturating_add(disk.unwrap_or(0)),
            ..size
        }
    }
}

impl SliverType {
    /// False for a package whose `os` is not that of the images.
    pub(crate) fn takes_images(&self) -> bool {
        self.os.as_deref().is_none_or(|os| os == IMAGE_OS)
    }
}
