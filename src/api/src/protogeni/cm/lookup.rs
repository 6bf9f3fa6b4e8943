//! GetVersion, DiscoverResources and Resolve.

use serde_json::json;
use tessera_aggregate::{AdvertisementOptions, Error, Invalid, Missing};
use tessera_model::slice::Selection;
use tessera_model::urn::Urn;
use tessera_rspec::Version;
use tessera_trust::Read;

use crate::CM_PATH;
use crate::protogeni::codes::Failure;
use crate::protogeni::{ApiResult, Context, Success, success};
use crate::xmlrpc::{self, Code, Value};

const RSPEC_VERSIONS: [&str; 7] = ["0.1", "0.2", "2", "3", "PG 0.1", "PG 0.2", "PG 2"];

pub(super) fn get_version(cx: &Context<'_>) -> ApiResult {
    success(json!({
        "api": 2,
        "level": 1,
        "input_rspec": RSPEC_VERSIONS,
        "ad_rspec": RSPEC_VERSIONS,
        "output_rspec": "2",
        "urn": cx.aggregate.site.urn(),
        "url": cx.aggregate.site.address().url(CM_PATH),
    }))
}

pub(super) fn discover_resources(cx: &Context<'_>) -> ApiResult {
    let options = AdvertisementOptions {
        version: cx.args.parse("rspec_version")?.unwrap_or(Version::V2),
        only_available: cx.args.flag("available")?,
        opstate: false,
    };
    let grant = cx.aggregate.authority.any_grant(&cx.presented()?)?;
    let advertisement = cx.aggregate.slices.advertisement(&grant, options)?;
    if !cx.args.flag("compress")? {
        return success(advertisement);
    }
    let compressed = xmlrpc::zlib(&advertisement).map_err(Error::internal)?;
    Ok(Success {
        value: Value::Base64(compressed),
        output: String::new(),
    })
}

pub(super) fn resolve(cx: &Context<'_>) -> ApiResult {
    let urn: Urn = cx.args.require("urn")?.parse()?;
    if urn.is("slice") {
        return resolve_slice(cx, &urn);
    }
    let grant = cx.aggregate.authority.any_grant(&cx.presented()?)?;
    if !urn
        .authority()
        .eq_ignore_ascii_case(cx.aggregate.site.urn().authority())
    {
        let output = Invalid::ForeignName(urn.into()).to_string();
        return Err(Failure {
            code: Code::Error,
            output,
        });
    }
    match urn.kind().to_ascii_lowercase().as_str() {
        "sliver" => resolve_sliver(cx, urn),
        "ticket" => {
            let permit = cx.aggregate.authority.permit(
                &cx.presented()?,
                &cx.aggregate.slices.slice_of_ticket(&grant, &urn)?,
            )?;
            success(cx.aggregate.slices.copy_ticket(&permit, &urn)?)
        }
        "node" => {
            let options = AdvertisementOptions {
                version: Version::V0_1,
                only_available: false,
                opstate: false,
            };
            success(json!({
                "rspec": cx.aggregate.slices.component_advertisement(&grant, &urn, options)?,
                "hrn": urn.hrn(),
                "role": "testnode",
                "hostname": cx.aggregate.site.address().hostname,
                "url": cx.aggregate.site.address().url(CM_PATH),
                "urn": urn,
            }))
        }
        _ => Err(Failure {
            code: Code::SearchFailed,
            output: format!(
                "{urn} cannot be resolved here: name a node, a slice, a sliver or a ticket"
            ),
        }),
    }
}

fn resolve_slice(cx: &Context<'_>, urn: &Urn) -> ApiResult {
    let slice = cx.aggregate.slices.slice(
        &cx.aggregate
            .authority
            .permit::<Read>(&cx.presented()?, urn)?,
    )?;
    let manifest = slice
        .top
        .map(|_| cx.aggregate.slices.held_manifest(&slice, &Selection::All));
    success(json!({
        "urn": slice.urn,
        "sliver_urn": slice.top.map(|id| cx.aggregate.site.sliver_urn(id)),
        "manifest": manifest,
        "ticket_urn": cx.aggregate.slices.ticket_urn(&slice),
    }))
}

fn resolve_sliver(cx: &Context<'_>, urn: Urn) -> ApiResult {
    let (permit, selection) = cx
        .aggregate
        .authority
        .permit_for::<Read>(&cx.presented()?, std::slice::from_ref(&urn))?;
    let slice = cx.aggregate.slices.slice(&permit)?;
    let selection = slice.with_interfaces_as_nodes(selection);
    if !slice
        .selected(&selection)
        .any(|sliver| sliver.held().is_some())
    {
        return Err(Error::from(Missing::Sliver(urn.into())).into());
    }
    success(json!({"urn": urn, "manifest": cx.aggregate.slices.held_manifest(&slice, &selection)}))
}
