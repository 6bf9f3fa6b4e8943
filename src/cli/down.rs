//! `tessera down`: deletes a slice's nodes and links, and waits until they are gone.

use anyhow::{Result, bail};

use super::client::{Refused, Who};
use super::output::note;
use crate::api::xmlrpc::Value;
use crate::api::{CM_PATH, wire};
use crate::config::DataFolder;

#[derive(clap::Args)]
pub(super) struct Args {
    slice: String,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, Args { slice, who }: Args) -> Result<()> {
    let mut session = who.session(data).await?;
    let delete = async {
        let mut args = session.slice_args(&slice).await?;
        args.push(("blocking", Value::Boolean(true)));
        session.call(CM_PATH, "DeleteSlice", args).await
    };
    match delete
        .await
        .map(drop)
        .map_err(|error| (Refused::code_of(&error), error))
    {
        Ok(()) => {}
        // An administrator has no credential for other people's slices, and needs none.
        Err((Some(Refused::FORBIDDEN | Refused::NOT_FOUND), _)) if session.site.is_admin => {
            session.http.delete::<()>(&["slices", &slice]).await?;
        }
        Err((Some(Refused::NOT_FOUND), _)) => {
            // The slices of services and of pools' VMs are registered at no authority.
            let own: Vec<wire::Slice> = session.http.get(&["slices"]).await?;
            let Some(own) = own.iter().find(|own| own.name == slice) else {
                bail!("there is no slice {slice} here: `tessera ls` lists them")
            };
            session
                .http
                .delete::<()>(&["slices", &own.urn.to_string()])
                .await?;
        }
        Err((_, error)) => return Err(error),
    }
    note(format_args!("Deleted {slice}."));
    Ok(())
}
