//! `tessera token`: making, listing and removing the tokens of the JSON APIs.

use anyhow::Result;
use tessera_api::wire;
use tessera_model::time::format;
use tessera_support::config::DataFolder;

use super::client::{Http, Who};
use super::output::{Format, say, table};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make a token, and print it
    Add {
        /// A note of what the token is for
        #[arg(long, default_value = "", hide_default_value = true)]
        label: String,
        #[command(flatten)]
        owner: Owner,
        #[command(flatten)]
        format: Format,
    },
    /// List tokens by their ids
    #[command(visible_alias = "list")]
    Ls {
        #[command(flatten)]
        owner: Owner,
        #[command(flatten)]
        format: Format,
    },
    /// Refuse a token from now on
    #[command(visible_alias = "revoke")]
    Rm {
        /// The token's id, or the token itself
        id: String,
        #[command(flatten)]
        who: Who,
    },
}

#[derive(clap::Args)]
pub(super) struct Owner {
    /// Whose tokens, for an administrator [default: your own]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, command: Command) -> Result<()> {
    match command {
        Command::Add {
            label,
            owner,
            format,
        } => {
            let (mut server, path) = owner.tokens(data).await?;
            let token: wire::Token = server.post(&path, &wire::NewToken { label }).await?;
            format.print(&token, |token| token.token.clone().unwrap_or_default())?;
        }
        Command::Ls { owner, format } => {
            let (mut server, path) = owner.tokens(data).await?;
            let tokens: Vec<wire::Token> = server.get(&path).await?;
            format.print(&tokens, |tokens| {
                table(
                    ["ID", "CREATED", "LAST USED", "LABEL"],
                    tokens.iter().map(row),
                )
            })?;
        }
        Command::Rm { id, who } => {
            let token: wire::Token = who
                .or_operator(data)
                .await?
                .delete(&["tokens", &id])
                .await?;
            say(format_args!("Removed {}'s token {}.", token.user, token.id));
        }
    }
    Ok(())
}

impl Owner {
    /// A connection, and the path of the owner's tokens on it.
    async fn tokens(&self, data: &DataFolder) -> Result<(Http, Vec<&str>)> {
        Ok(match &self.user {
            Some(name) => (
                self.who.or_operator(data).await?,
                vec!["users", name, "tokens"],
            ),
            None => (self.who.session(data).await?.http, vec!["tokens"]),
        })
    }
}

fn row(token: &wire::Token) -> [String; 4] {
    [
        token.id.clone(),
        format(token.created),
        token.last_used.map_or_else(|| "never".to_owned(), format),
        token.label.clone(),
    ]
}
