//! Resolves the name that a user gives to a slice's URN.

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

    /// Resolves a URN or a bare name. A bare name is looked up as this authority's slice, then as a
    /// service's or a VM's, then as one of the caller's slices in a project. It must be in use, so
    /// that a mistyped emergency stop does not appear to succeed.
    pub fn resolve_slice(&self, by: &Principal, name: &str) -> Result<Urn> {
        let plain = self.slice_urn(name)?;
        if !is_slice_name(name) || self.site.holds_anything(&plain)? {
            return Ok(plain);
        }
        let joined = self.registrations_of(by, by.urn())?;
        let joined = joined.iter().map(|slice| slice.urn.clone());
        let same_name = joined.filter(|urn| urn.name().eq_ignore_ascii_case(name));
        for other in std::iter::once(self.site.managed_slice_urn(name)?).chain(same_name) {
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
            Err(Missing::SliceName(name.to_owned()).into())
        }
    }

    /// Like [`Authority::permit_as`], for the slice that [`Authority::resolve_slice`] finds.
    pub fn permit_by_name<P: SliceNeed>(&self, by: &Principal, name: &str) -> Result<Permit<P>> {
        self.permit_as(by, &self.resolve_slice(by, name)?)
    }
}
