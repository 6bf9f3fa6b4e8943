//! One user's connection to their server, and the XML-RPC calls made over it.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use chrono::{SubsecRound, TimeDelta, Utc};
use dxr::{FaultResponse, MethodCall, MethodResponse};
use hyper::{Method, Uri};
use serde_json::json;
use tessera_api::xmlrpc::{self, Arg, Code, Members, Value};
use tessera_api::{CM_PATH, SA_PATH, wire};
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use tessera_model::user::is_user_name;
use tessera_support::config::DataFolder;

use super::daemon;
use super::folder::{self, UserFolder};
use super::http::{self, Http};
use super::login_keys::LoginKeys;

/// How often a wait reports progress. It still ends the moment that the slice is ready.
const PROGRESS_MILLISECONDS: i32 = 150;

/// The `--as` flag of experimenters' commands.
#[derive(clap::Args)]
pub struct Who {
    /// Act as the user of this folder from `tessera user add`, at that user's server
    #[arg(id = Who::ID, long = "as", value_name = "FOLDER")]
    folder: Option<PathBuf>,
}

pub struct Session {
    pub http: Http,
    pub folder: UserFolder,
    pub site: wire::Site,
    /// The name or address by which this machine reaches the SSH gateway.
    pub ssh_host: String,
    self_credential: Option<Value>,
}

/// A call that the server answered with a code other than 0.
#[derive(Debug, thiserror::Error)]
#[error("{output}")]
pub struct Refused {
    code: i32,
    output: String,
}

impl Who {
    /// The flag's name among a command's parsed arguments.
    pub const ID: &str = "as";

    /// Like [`Self::session`], but returns `None` if there is no `--as` and the data folder has no
    /// site.
    pub async fn existing_session(&self, data: &DataFolder) -> Result<Option<Session>> {
        if self.folder.is_none() && !data.has_site()? {
            return Ok(None);
        }
        self.session(data).await.map(Some)
    }

    /// Connects to the JSON API as the named user, or without `--as` as the operator, who needs no
    /// running server.
    pub async fn or_operator(&self, data: &DataFolder) -> Result<Http> {
        match self.folder {
            Some(_) => Ok(self.session(data).await?.http),
            None => daemon::operator(data).await,
        }
    }

    /// Connects, first starting the server if it is this data folder's and is not running.
    pub async fn session(&self, data: &DataFolder) -> Result<Session> {
        let named = self.folder.as_deref().map(UserFolder::open).transpose()?;
        let (folder, (mut http, is_local)) = match named {
            Some(folder) if !folder.is_of_site(data) => {
                let connection = connect_by_name(&folder).await?;
                (folder, connection)
            }
            // The URL in a user's folder may have been written before the server was started.
            named => {
                let mut server = daemon::connect_or_start(data).await?;
                let site: wire::Site = server.get(&["site"]).await?;
                let folder = match named {
                    Some(folder) => folder,
                    None => own_folder(data, &mut server, &site).await?,
                };
                let http = Http::local_tls(&local_url(site), folder.path()).await?;
                (folder, (http, true))
            }
        };
        let site: wire::Site = http.get(&["site"]).await?;
        folder.refresh_ssh_config()?;
        folder.refresh_known_hosts(&site);
        let ssh_host = match site.gateway_listen.filter(|_| is_local) {
            Some(address) if is_localhost(address) => "localhost".to_owned(),
            Some(address) => address.to_string(),
            None => site.hostname.clone(),
        };
        Ok(Session {
            http,
            folder,
            site,
            ssh_host,
            self_credential: None,
        })
    }
}

impl Session {
    /// A ProtoGENI call. Returns its `value` and its `output`; a refusal is a [`Refused`].
    pub async fn call(
        &mut self,
        path: &str,
        method: &str,
        args: Vec<(&str, Value)>,
    ) -> Result<(Value, String)> {
        let args = Value::Struct(
            args.into_iter()
                .map(|(name, value)| (name.to_owned(), value))
                .collect(),
        );
        let call = MethodCall {
            name: method.into(),
            params: vec![args],
        }
        .to_xml()?;
        let sent = self.http.send(Method::POST, path, "text/xml", call.into());
        let response = sent.await?;
        let (status, reply) = (response.status(), http::read(response).await?);
        let reply = String::from_utf8_lossy(&reply);
        if !status.is_success() {
            bail!("{status}: {reply}");
        }
        let Ok(MethodResponse { value }) = MethodResponse::from_xml(&reply) else {
            let fault = FaultResponse::from_xml(&reply)
                .ok()
                .context("the server's reply is not XML-RPC")?;
            bail!("{}", fault.fault.string());
        };
        let reply = [value];
        let reply = Members::of(Arg::at(&reply, 0, "the reply"))?;
        let output = reply.require("output")?.text()?.into_owned();
        match reply.require("code")?.parse()? {
            0 => Ok((reply.require("value")?.value().clone(), output)),
            code => Err(Refused { code, output }.into()),
        }
    }

    /// A Slice Authority call, under the user's own credential.
    pub async fn call_authority(&mut self, method: &str, args: serde_json::Value) -> Result<Value> {
        let credential = match &self.self_credential {
            Some(credential) => credential.clone(),
            None => self.call(SA_PATH, "GetCredential", Vec::new()).await?.0,
        };
        self.self_credential = Some(credential.clone());
        let members = args.as_object().into_iter().flatten();
        let args = members.map(|(name, value)| (name.as_str(), xmlrpc::from_json(value.clone())));
        Ok(self
            .call(
                SA_PATH,
                method,
                args.chain([("credential", credential)]).collect(),
            )
            .await?
            .0)
    }

    /// When a slice that was created now would expire by default.
    pub fn default_expiry(&self) -> Timestamp {
        Utc::now().trunc_subsecs(0) + TimeDelta::days(self.site.slice_days.clamp(0, 36_500))
    }

    fn slice_urn(&self, name: &str) -> Result<Urn> {
        Ok(name
            .parse()
            .or_else(|_| Urn::new(&self.site.authority, "slice", name))?)
    }

    /// The `slice_urn` and `credentials` members that most Component Manager calls take.
    pub async fn slice_args(&mut self, name: &str) -> Result<Vec<(&'static str, Value)>> {
        let credential = self
            .call_authority("GetCredential", json!({"type": "Slice", "urn": name}))
            .await?;
        Ok(vec![
            ("slice_urn", Value::String(self.slice_urn(name)?.into())),
            ("credentials", Value::Array(vec![credential])),
        ])
    }

    /// Waits until a slice is no longer changing, telling `progress` how many nodes are up.
    pub async fn settled_slice(
        &mut self,
        name: &str,
        progress: impl Fn(usize),
    ) -> Result<wire::Slice> {
        let mut args = self.slice_args(name).await?;
        args.extend([
            ("status", Value::String("ready".into())),
            ("timeout", Value::Integer(PROGRESS_MILLISECONDS)),
        ]);
        loop {
            self.call(CM_PATH, "WaitForStatus", args.clone()).await?;
            let slice: wire::Slice = self.http.get(&["slices", name]).await?;
            progress(slice.nodes.iter().filter(|node| node.booted).count());
            if slice.nodes.iter().all(|node| node.status != "changing") {
                return Ok(slice);
            }
        }
    }
}

impl Refused {
    /// Whether `error` is a refusal with this code.
    pub fn with(code: Code, error: &anyhow::Error) -> bool {
        let refused = error.downcast_ref::<Self>();
        refused.is_some_and(|refused| refused.code == code as i32)
    }
}

/// Connects to the URL in a user's folder, or else to its port on this machine, where the site's
/// name may not resolve yet. The certificate shows that it is the same site. The flag is true if
/// the connection is local.
async fn connect_by_name(folder: &UserFolder) -> Result<(Http, bool)> {
    let error = match Http::tls(folder.url(), folder.path()).await {
        Ok(http) => return Ok((http, false)),
        Err(error) => error,
    };
    let port = Uri::try_from(folder.url())
        .ok()
        .and_then(|it| it.port_u16());
    let url = format!("https://localhost:{}", port.unwrap_or(443));
    let local = Http::local_tls(&url, folder.path()).await;
    local.map(|http| (http, true)).map_err(|_| error)
}

fn local_url(site: wire::Site) -> String {
    match site.listen {
        Some(address) if !is_localhost(address.ip()) => format!("https://{address}"),
        Some(address) => format!("https://localhost:{}", address.port()),
        None => site.local_url,
    }
}

/// Whether a listener on this address answers to the name `localhost`.
fn is_localhost(listen: IpAddr) -> bool {
    listen.is_unspecified() || listen == Ipv4Addr::LOCALHOST
}

/// The folder of the machine's own user, an administrator who is enrolled on first use.
async fn own_folder(data: &DataFolder, server: &mut Http, site: &wire::Site) -> Result<UserFolder> {
    let path = data.own_user();
    let lock = File::open(data.path())?;
    lock.lock()?;
    if !UserFolder::is_complete(&path) {
        let users: Vec<wire::User> = server.get(&["users"]).await?;
        let login = std::env::var("USER")
            .ok()
            .filter(|name| is_user_name(name) && name != "root");
        let mut names = login
            .into_iter()
            .chain(["admin".to_owned()])
            .chain((2..1000).map(|n| format!("admin{n}")));
        let name = names.find(|name| {
            !users
                .iter()
                .any(|user| user.name.eq_ignore_ascii_case(name))
        });
        let user = wire::NewUser {
            name: name.context("no user name is left")?,
            admin: true,
            groups: Vec::new(),
            keys: Vec::new(),
        };
        let keys = LoginKeys::choose(None, &user.name)?;
        folder::enrol(server, site, user, &keys, &path).await?;
    }
    UserFolder::open(&path)
}
