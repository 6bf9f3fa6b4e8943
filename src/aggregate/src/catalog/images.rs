//! Adds and removes the site's images, and chooses one for a request.
//!
//! Nodes refer to their image by name, so an image that is in use can be neither removed nor
//! replaced. Both checks are made within the transaction, so they cannot race with admission.

use std::sync::Arc;

use tessera_image::host_system;
use tessera_model::image::{DefaultImage, Image, is_image_name};
use tessera_model::plan::BUILT_IN_IMAGE;
use tessera_model::slice::Slice;
use tessera_model::sliver::Stage;
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use tessera_rspec::DiskImage;
use tessera_store::{Txn, View};
use tessera_support::blocking;
use tessera_support::config::Settings;
use uuid::Uuid;

use super::Catalog;
use crate::access::{Admin, Principal};
use crate::{Conflict, Error, Invalid, Missing, Result};

/// The images that a request can be given.
pub(super) struct ImageOffer {
    /// The default comes first.
    names: Vec<String>,
    /// Set when there is no store. An image that the settings or a URN of this site name is then
    /// assumed to exist.
    offline: bool,
}

impl ImageOffer {
    pub(super) fn of(view: &View<'_>) -> Result<Self> {
        let mut names = vec![default_name(view)?, BUILT_IN_IMAGE.to_owned()];
        names.extend(view.scan::<Image>("")?.iter().map(|it| it.name.clone()));
        Ok(Self {
            names,
            offline: false,
        })
    }

    pub(crate) fn offline() -> Self {
        Self {
            names: vec![BUILT_IN_IMAGE.to_owned()],
            offline: true,
        }
    }

    /// Chooses the first that exists of: the requested image, its substitute in the settings, an
    /// image with the same short name, and the default.
    pub(crate) fn choose<'a>(
        &'a self,
        aggregate: &Urn,
        settings: &'a Settings,
        asked: Option<&'a str>,
    ) -> &'a str {
        let default = self.names.first().map_or(BUILT_IN_IMAGE, String::as_str);
        let Some(asked) = asked else { return default };
        let (short, table) = (short_name(asked), &settings.substitute.images);
        let is_own = is_image_name(short) && asked.parse() == Ok(aggregate.sibling("image", short));
        let known = |name: &str| {
            let found = self.names.iter().find(|it| it.eq_ignore_ascii_case(name));
            found.map(String::as_str)
        };
        let assumed = |name: &'a str| known(name).or(self.offline.then_some(name));
        let mut mapped = [short, asked]
            .into_iter()
            .flat_map(|name| table.lookup(name, &[]));
        let own = if is_own { assumed(short) } else { known(asked) };
        own.or_else(|| mapped.find_map(assumed))
            .or_else(|| known(short))
            .unwrap_or(default)
    }
}

impl Catalog {
    /// Every image, the built-in one included. The default comes first.
    pub fn images(&self, _: &Principal) -> Result<Vec<Arc<Image>>> {
        self.all_images()
    }

    pub(crate) fn all_images(&self) -> Result<Vec<Arc<Image>>> {
        self.site.store.read(all)
    }

    /// Adds an image from the files that an import has staged in the library.
    pub async fn add_image(
        &self,
        _: &Admin,
        name: &str,
        staged: Uuid,
        source: &str,
    ) -> Result<Arc<Image>> {
        let system = self.library.system_of(staged);
        let image = Image {
            name: name.to_owned(),
            system: system.ok_or(Missing::StagedImage(staged))?,
            source: source.to_owned(),
            base: None,
            created: self.site.now(),
        };
        self.site
            .commit(|txn| self.admit_image(txn, image, staged))
            .await
    }

    /// Removes an unused image. If it was the default, the built-in image becomes the default.
    pub async fn remove_image(&self, _: &Admin, name: &str) -> Result<()> {
        self.site
            .commit(|txn| {
                named(txn, name)?;
                check_unused(txn, name)?;
                if default_name(txn)? == name {
                    txn.delete::<DefaultImage>("");
                }
                txn.delete::<Image>(name);
                Ok(())
            })
            .await?;
        // The files are removed in a transaction, because a new image may take the name at any
        // moment.
        let retire = |txn: &mut Txn<'_>| {
            if txn.get::<Image>(name)?.is_some() {
                return Ok(None);
            }
            self.site.store.sync()?;
            self.library.retire(name).map(Some).map_err(Error::internal)
        };
        blocking(|| self.site.store.write(retire).map(drop))
    }

    /// Nodes that exist or are reserved keep the image that they were given.
    pub async fn set_default_image(&self, _: &Admin, name: &str) -> Result<()> {
        self.site
            .commit(|txn| {
                let name = named(txn, name)?.name.clone();
                txn.put(DefaultImage { name })?;
                Ok(())
            })
            .await
    }

    pub(crate) fn advertised_images(&self) -> Result<Vec<DiskImage>> {
        let advertise = |image: Arc<Image>| DiskImage {
            urn: self.site.image_urn(&image.name),
            system: image.system.clone(),
        };
        Ok(self.all_images()?.into_iter().map(advertise).collect())
    }

    pub(crate) fn sweep_images(&self) -> Result<()> {
        let images = self.all_images()?;
        let is_recorded = |name: &str| images.iter().any(|image| image.name == name);
        self.library.sweep(is_recorded).map_err(Error::internal)
    }

    pub(crate) fn admit_image(
        &self,
        txn: &mut Txn<'_>,
        image: Image,
        staged: Uuid,
    ) -> Result<Arc<Image>> {
        check_new_name(txn, &image.name)?;
        // This replaces the files of any earlier image of that name, whose removal must first be on
        // disk.
        self.site.store.sync()?;
        let admitted = self.library.admit(staged, &image.name);
        admitted.map_err(Error::internal)?;
        Ok(txn.put(image)?)
    }
}

fn built_in() -> Arc<Image> {
    Arc::new(Image {
        name: BUILT_IN_IMAGE.to_owned(),
        system: host_system(),
        source: "this machine's /usr".to_owned(),
        base: None,
        created: Timestamp::UNIX_EPOCH,
    })
}

fn all(view: &View<'_>) -> Result<Vec<Arc<Image>>> {
    let (mut images, default) = (view.scan::<Image>("")?, default_name(view)?);
    images.insert(0, built_in());
    images.sort_by_key(|image| image.name != default);
    Ok(images)
}

pub(crate) fn named(view: &View<'_>, name: &str) -> Result<Arc<Image>> {
    if name == BUILT_IN_IMAGE {
        return Ok(built_in());
    }
    Ok(view
        .get(name)?
        .ok_or_else(|| Missing::Image(name.to_owned()))?)
}

fn default_name(view: &View<'_>) -> Result<String> {
    let chosen = view.get::<DefaultImage>("")?;
    Ok(chosen.map_or_else(|| BUILT_IN_IMAGE.to_owned(), |it| it.name.clone()))
}

/// The number of layers in an image, counting its bases.
pub(crate) fn depth(view: &View<'_>, name: &str) -> Result<usize> {
    let Some(image) = view.get::<Image>(name)? else {
        return Ok(0);
    };
    Ok(1 + image.base.as_ref().map_or(Ok(0), |it| depth(view, it))?)
}

/// URNs ignore case, so names that differ only in it are the same.
pub(crate) fn check_new_name(view: &View<'_>, name: &str) -> Result<()> {
    if !is_image_name(name) {
        return Err(Invalid::ImageName(name.to_owned()).into());
    }
    let images = all(view)?;
    match images.iter().find(|it| it.name.eq_ignore_ascii_case(name)) {
        Some(image) => Err(Conflict::ImageExists(image.name.clone()).into()),
        None => Ok(()),
    }
}

fn check_unused(view: &View<'_>, name: &str) -> Result<()> {
    if name == BUILT_IN_IMAGE {
        return Err(Invalid::BuiltInImage.into());
    }
    let in_use = |user: String| {
        let image = name.to_owned();
        Err(Conflict::ImageInUse { image, user }.into())
    };
    for slice in view.scan::<Slice>("")? {
        let mut nodes = slice.nodes(Stage::Held).chain(slice.nodes(Stage::Wanted));
        if nodes.any(|(_, node)| node.image == name) {
            return in_use(format!("the slice {}", slice.urn.name()));
        }
    }
    let images = view.scan::<Image>("")?;
    match images.iter().find(|it| it.base.as_deref() == Some(name)) {
        Some(saved) => in_use(format!("the image {}", saved.name)),
        None => Ok(()),
    }
}

/// The part after the project in an image's URN, which ends in `project:name` or `project//name`.
fn short_name(image: &str) -> &str {
    image.rsplit(['+', ':', '/']).next().unwrap_or(image)
}
