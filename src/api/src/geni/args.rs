//! The positional arguments and the options that the calls have in common.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tessera_aggregate::access::{CallerCredentials, Permit, SliceNeed};
use tessera_aggregate::{Aggregate, Batch, Error, ReadOptions, Renewal, Request};
use tessera_model::account::UserKeys;
use tessera_model::ssh_key::CallKeys;
use tessera_rspec::Version;
use tessera_trust::Peer;

use super::codes::Failure;
use super::rspec_versions::{RSPEC_VERSIONS, family};
use crate::xmlrpc::{self, Arg, ArgError, Code, Members, Value, credentials};

/// One call from a trusted peer.
pub(super) struct Context<'a> {
    pub(super) aggregate: &'a Aggregate,
    pub(super) options: Members<'a>,
    peer: Peer,
    params: &'a [Value],
    names: &'static [&'static str],
}

impl<'a> Context<'a> {
    pub(super) fn new(aggregate: &'a Aggregate, peer: Peer, params: &'a [Value]) -> Self {
        Self {
            aggregate,
            options: Members::NONE,
            peer,
            params,
            names: &[],
        }
    }

    /// Names the positional arguments. The last is `options`, which may be left out.
    pub(super) fn signature(mut self, names: &'static [&'static str]) -> Result<Self, ArgError> {
        self.names = names;
        self.options = Members::of(self.arg("options").ok())?;
        Ok(self)
    }

    pub(super) fn arg(&self, name: &'static str) -> Result<Arg<'a>, ArgError> {
        let position = self.names.iter().position(|known| *known == name);
        position
            .and_then(|position| Arg::at(self.params, position, name))
            .ok_or(ArgError::Missing(name))
    }

    pub(super) fn presented(&self) -> Result<CallerCredentials, Failure> {
        let given = credentials::read(self.arg("credentials")?)?;
        if let ([], Some(label)) = (&given.documents[..], given.unknown_label) {
            let output = format!(
                "a credential labelled {label} is of no type known here: send geni_sfa 2 or 3"
            );
            return Err(Failure::new(Code::Forbidden, output));
        }
        Ok(CallerCredentials {
            peer: self.peer.clone(),
            credentials: given.documents,
            speaking_for: self.options.parse("geni_speaking_for")?,
        })
    }

    /// Returns a permit for `slice_urn`.
    pub(super) fn slice<P: SliceNeed>(&self) -> Result<Permit<P>, Failure> {
        let slice = self.arg("slice_urn")?.parse()?;
        Ok(self
            .aggregate
            .authority
            .permit(&self.presented()?, &slice)?)
    }

    /// Returns a permit for `urns`, and the slivers that they name.
    pub(super) fn slivers<P: SliceNeed>(&self) -> Result<(Permit<P>, Batch), Failure> {
        let urns = self.arg("urns")?.parse_items()?;
        let (permit, selection) = self
            .aggregate
            .authority
            .permit_for(&self.presented()?, &urns)?;
        let batch = Batch {
            selection,
            best_effort: self.options.flag("geni_best_effort")?,
        };
        Ok((permit, batch))
    }

    pub(super) fn request(&self) -> Result<Request, Failure> {
        let text = self.arg("rspec")?.text()?;
        Ok(self
            .aggregate
            .slices
            .read_request(&text, ReadOptions::default())?)
    }

    pub(super) fn renewal(&self) -> Result<Renewal, ArgError> {
        let end = self.arg("expiration_time")?.time()?;
        Ok(if self.options.flag("geni_extend_alap")? {
            Renewal::AtMost(end)
        } else {
            Renewal::Exactly(end)
        })
    }

    /// Returns the RSpec version of the reply, for the calls that must state it.
    pub(super) fn rspec_version(&self) -> Result<Version, Failure> {
        let asked = self.options.require("geni_rspec_version")?.members()?;
        let (kind, number) = (
            asked.require("type")?.text()?,
            asked.require("version")?.text()?,
        );
        let is_asked = |version: &Version| {
            kind.eq_ignore_ascii_case(family(*version)) && number.parse() == Ok(*version)
        };
        RSPEC_VERSIONS.into_iter().find(is_asked).ok_or_else(|| {
            let output = format!(
                "RSpecs of type {kind:.32} {number:.32} are not offered: \
                 ask for GENI 3, or another that GetVersion lists"
            );
            Failure::new(Code::BadVersion, output)
        })
    }

    /// Returns the RSpec version of the reply, for the calls whose clients omit it.
    pub(super) fn rspec_version_or_default(&self) -> Result<Version, Failure> {
        match self.options.get("geni_rspec_version") {
            Some(_) => self.rspec_version(),
            None => Ok(Version::V3),
        }
    }

    /// Compresses an RSpec if `geni_compressed` is set.
    pub(super) fn compress_if_asked(&self, rspec: String) -> Result<String, Failure> {
        if !self.options.flag("geni_compressed")? {
            return Ok(rspec);
        }
        Ok(STANDARD.encode(xmlrpc::zlib(&rspec).map_err(Error::internal)?))
    }
}

/// Reads `users` or `geni_users`.
pub(super) fn users(arg: Option<Arg<'_>>) -> Result<Vec<UserKeys>, ArgError> {
    let Some(arg) = arg else {
        return Ok(Vec::new());
    };
    let mut call = CallKeys::default();
    let user = |entry: Arg<'_>| {
        let entry = entry.members()?;
        let keys = entry
            .get("keys")
            .map(|it| it.ssh_keys(it.items()?, &mut call));
        Ok(UserKeys {
            user: entry.require("urn")?.parse()?,
            keys: keys.transpose()?.unwrap_or_default(),
        })
    };
    let users = arg.items()?.map(user).collect::<Result<_, ArgError>>()?;
    call.finish().map_err(|error| arg.invalid(error))?;
    Ok(users)
}
