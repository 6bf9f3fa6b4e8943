//! Starts a lab on a server that lacks [`wire::START_OPTIONS`], by ProtoGENI's calls.

use anyhow::{Result, bail};
use serde_json::json;
use tessera_aggregate::slice_name;
use tessera_api::xmlrpc::{Code, Value};
use tessera_api::{CM_PATH, SA_PATH, wire};
use tessera_model::time;

use crate::cli::client::{Refused, Session};

/// Returns the slice's name and the server's warnings.
pub(super) async fn start(
    session: &mut Session,
    mut name: String,
    options: wire::Start,
) -> Result<(String, Vec<String>)> {
    match claim(session, &name).await {
        Err(error) if options.rename_if_taken && Refused::with(Code::Forbidden, &error) => {
            name = slice_name(&name, &format!("-{}", session.folder.name()));
            claim(session, &name).await?;
        }
        claimed => claimed?,
    }
    let mut args = session.slice_args(&name).await?;
    args.extend([
        ("rspec", Value::String(options.text.unwrap_or_default())),
        (
            "keys",
            session
                .call_authority("GetKeys", json!({"version": 2}))
                .await?,
        ),
        ("tessera_adopt", Value::Boolean(true)),
        ("tessera_no_services", Value::Boolean(options.no_services)),
        ("tessera_egress", Value::Boolean(options.egress)),
    ]);
    match session.call(CM_PATH, "CreateSliver", args).await {
        Ok((_, warnings)) => Ok((name, warnings.lines().map(str::to_owned).collect())),
        // Other conflicts have the same code, but only a slice that is up can be shown.
        Err(error)
            if Refused::with(Code::Refused, &error)
                && session
                    .http
                    .get::<wire::Slice>(&["slices", &name])
                    .await
                    .is_ok() =>
        {
            bail!(
                "the slice {name} is already up: choose another name for this lab, or first delete that slice and all its files with `tessera down {name}`"
            )
        }
        Err(error) => Err(error),
    }
}

/// Registers the slice, or takes up one of the user's own, and gives it the site's usual lifetime.
async fn claim(session: &mut Session, name: &str) -> Result<()> {
    let slice = json!({"type": "Slice", "hrn": name});
    let Err(unregistered) = session.call_authority("Register", slice.clone()).await else {
        return Ok(());
    };
    let credential = match session.call_authority("GetCredential", slice).await {
        Err(error) if Refused::with(Code::SearchFailed, &error) => {
            return Err(unregistered);
        }
        credential => credential?,
    };
    let end = time::format(session.default_expiry());
    match session
        .call(
            SA_PATH,
            "RenewSlice",
            vec![
                ("credential", credential),
                ("expiration", Value::String(end)),
            ],
        )
        .await
    {
        // A slice that already lasts longer cannot be shortened, and need not be.
        Err(error) if !error.is::<Refused>() => Err(error),
        _ => Ok(()),
    }
}
