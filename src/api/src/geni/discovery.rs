//! GetVersion and ListResources: the versions that the aggregate supports, and its resources.

use serde_json::json;
use tessera_aggregate::AdvertisementOptions;
use tessera_model::slice::Selection;

use super::args::Context;
use super::{Api, ApiResult, rspec_versions, slivers, success};
use crate::xmlrpc::credentials;

pub(super) fn get_version(cx: &Context<'_>, api: Api) -> ApiResult {
    let url = |api: Api| cx.aggregate.site.address().url(&api.path());
    let mut version = json!({
        "geni_api": api as u8,
        "geni_api_versions": {"2": url(Api::V2), "3": url(Api::V3)},
        "geni_request_rspec_versions": rspec_versions::describe("request"),
        "geni_ad_rspec_versions": rspec_versions::describe("ad"),
        "geni_am_type": ["tessera"],
        "geni_am_code_version": env!("CARGO_PKG_VERSION"),
        "geni_handles_speaksfor": true,
        "urn": cx.aggregate.site.urn(),
        "hrn": cx.aggregate.site.urn().hrn(),
        "url": url(api),
    });
    if api == Api::V3 {
        version["geni_credential_types"] = credentials::types("geni_type", "geni_version");
        // The specification says boolean, but omni's acceptance suite accepts only an integer.
        version["geni_single_allocation"] = json!(0);
        version["geni_allocate"] = json!("geni_disjoint");
    }
    success(version)
}

pub(super) fn list_resources(cx: Context<'_>, api: Api) -> ApiResult {
    let cx = cx.signature(&["credentials", "options"])?;
    let version = cx.rspec_version()?;
    let rspec = match cx.options.get("geni_slice_urn") {
        Some(slice) if api == Api::V3 => {
            return Err(slice.invalid("call Describe for a slice's manifest").into());
        }
        Some(slice) => {
            let permit = cx
                .aggregate
                .authority
                .permit(&cx.presented()?, &slice.parse()?)?;
            match slivers::unless_empty(
                cx.aggregate.slices.select_slivers(&permit, Selection::All),
            )? {
                Some(found) => slivers::manifest_with_status(&cx, &found, version),
                None => cx.aggregate.slices.empty_manifest(version),
            }
        }
        None => {
            let options = AdvertisementOptions {
                version,
                only_available: cx.options.flag("geni_available")?,
                opstate: api == Api::V3,
            };
            let grant = cx.aggregate.authority.any_grant(&cx.presented()?)?;
            cx.aggregate.slices.advertisement(&grant, options)?
        }
    };
    success(cx.compress_if_asked(rspec)?)
}
