//! The Component Manager's 22 calls.

mod admin;
mod lookup;
mod slivers;
mod status;
mod tickets;

use tessera_aggregate::access::{Permit, SliceNeed};
use tessera_aggregate::{Effect, ReadOptions, Request};
use tessera_model::slice::Action;

use super::codes::Failure;
use super::{ApiResult, Context};
use crate::xmlrpc::ArgError;

pub(super) async fn call(cx: &Context<'_>, method: &str) -> Option<ApiResult> {
    Some(match method {
        "GetVersion" => lookup::get_version(cx),
        "Resolve" => lookup::resolve(cx),
        "DiscoverResources" => lookup::discover_resources(cx),
        "CreateSliver" => slivers::create_sliver(cx).await,
        "GetSliver" => slivers::get_sliver(cx),
        "RenewSlice" => slivers::renew_slice(cx).await,
        "BindToSlice" => slivers::bind_to_slice(cx).await,
        "StartSliver" => slivers::act(cx, Action::Start).await,
        "StopSliver" => slivers::act(cx, Action::Stop).await,
        "RestartSliver" => slivers::act(cx, Action::Restart).await,
        "DeleteSlice" => slivers::delete_slice(cx).await,
        "GetTicket" => tickets::get_ticket(cx).await,
        "UpdateTicket" => tickets::update_ticket(cx).await,
        "RedeemTicket" => tickets::redeem_ticket(cx).await,
        "ReleaseTicket" => tickets::release_ticket(cx).await,
        "UpdateSliver" => tickets::update_sliver(cx).await,
        "DeleteSliver" => tickets::delete_sliver(cx).await,
        "SliverStatus" => status::sliver_status(cx),
        "WaitForStatus" => status::wait_for_status(cx).await,
        "Shutdown" => admin::shutdown(cx).await,
        "ListUsage" => admin::list_usage(cx),
        "ListHistory" => admin::list_history(cx),
        _ => return None,
    })
}

impl Context<'_> {
    fn slice_permit<P: SliceNeed>(&self) -> Result<Permit<P>, Failure> {
        let slice = self.args.require("slice_urn")?.parse()?;
        Ok(self
            .aggregate
            .authority
            .permit(&self.presented()?, &slice)?)
    }

    fn effect(&self) -> Result<Effect, ArgError> {
        Ok(if self.args.flag("impotent")? {
            Effect::DryRun
        } else {
            Effect::Real
        })
    }

    /// Reads the `rspec` member, with the options in Tessera's extension members.
    fn request(&self) -> Result<Request, Failure> {
        let options = ReadOptions {
            adopt: self.args.flag("tessera_adopt")?,
            skip_services: self.args.flag("tessera_no_services")?,
        };
        let text = self.args.require("rspec")?.text()?;
        let request = self.aggregate.slices.read_request(&text, options)?;
        if self.args.flag("tessera_egress")? {
            return Ok(self
                .aggregate
                .slices
                .with_egress(request, &self.presented()?)?);
        }
        Ok(request)
    }
}
