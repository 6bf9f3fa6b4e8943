//! Which slice someone means by a name.

use tessera_model::registration::is_slice_name;
use tessera_model::urn::Urn;

use super::Authority;
use crate::access::{Permit, Principal, SliceNeed, expect_kind};
use crate::site::slices::slice_named;
use crate::{Invalid, Missing, Result};

impl Authority {
    /// The URN that a bare slice name, or a URN as text, stands for at this authority.
    pub fn slice_urn(&self, name: &str) -> Result<Urn> {
        let authority = self.keys.slice_authority().urn();
        let urn = match name.parse::<Urn>() {
            Ok(urn) => urn,
            Err(_) if is_slice_name(name) => authority.sibling("slice", name),
            Err(_) => return Err(Invalid::SliceName(name.chars().take(64).collect()).into()),
        };
        expect_kind(&urn, "slice")?;
        Ok(urn)
    }

    /// A URN stands for itself. A bare name is this authority's slice, else a service's or a VM's,
    /// else one of the caller's in a project. It must be in use: a mistyped emergency stop must
    /// not seem to have worked.
    pub fn slice_called(&self, by: &Principal, name: &str) -> Result<Urn> {
        let plain = self.slice_urn(name)?;
        if !is_slice_name(name) || self.site.holds_anything(&plain)? {
            return Ok(plain);
        }
        let joined = self.registrations_of(by, by.urn())?;
        let joined = joined.iter().map(|slice| slice.urn.clone());
        let namesakes = joined.filter(|urn| urn.name().eq_ignore_ascii_case(name));
        for other in std::iter::once(self.site.managed_slice_urn(name)?).chain(namesakes) {
            if self.site.holds_anything(&other)? {
                return Ok(other);
            }
        }
        let is_on_record = self
            .site
            .store
            .read(|view| slice_named(view, &plain))?
            .is_some();
        if is_on_record || self.live_registration(&plain)?.is_some() {
            Ok(plain)
        } else {
            Err(Missing::Called(name.to_owned()).into())
        }
    }

    /// [`Authority::permit_as`], for the slice that [`Authority::slice_called`] finds.
    pub fn permit_called<P: SliceNeed>(&self, by: &Principal, name: &str) -> Result<Permit<P>> {
        self.permit_as(by, &self.slice_called(by, name)?)
    }
}
