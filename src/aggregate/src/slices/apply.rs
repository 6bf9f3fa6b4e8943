//! Starts and renews an enrolled user's lab, with no credential. `tessera up` and the console both
//! use this, which does in one step what a federated client does at the authority and then at the
//! aggregate.

use tessera_model::account::{UserKeys, accounts_for};
use tessera_model::registration::{Description, MAX_SLICE_NAME};
use tessera_model::slice::Slice;
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use tessera_trust::Control;
use uuid::Uuid;

use super::Slices;
use super::request::{ReadOptions, Request};
use super::tickets::Reserved;
use crate::access::{Permit, Principal};
use crate::site::draft::Effect;
use crate::site::slices::slice_named;
use crate::{Conflict, Denied, Error, Result};

#[derive(Clone, Debug, Default)]
pub struct ApplyOptions {
    /// Lets the nodes reach outside hosts.
    pub egress: bool,
    /// Leaves out the request's `install` and `execute` services.
    pub skip_services: bool,
    /// Adds the caller's name to the slice's name if another user has that.
    pub rename_if_taken: bool,
    /// The name that the slice's was cut from, if it was.
    pub full_name: Option<String>,
}

impl Slices {
    /// Registers a slice, or reuses an empty one of the caller's, and starts an RSpec in it,
    /// whichever aggregate that was written for. This is one transaction, so a refusal leaves the
    /// name free.
    ///
    /// Two names can be cut to the same one. With `rename_if_taken`, a request whose cut name is up
    /// with another RSpec gets a name that ends in a hash.
    pub async fn apply(
        &self,
        by: &Principal,
        slice: &Urn,
        rspec: &str,
        options: &ApplyOptions,
    ) -> Result<Reserved> {
        let request = || self.adopt(by, rspec, options);
        if !options.rename_if_taken {
            return match self.start_in(by, slice, request()?).await {
                Err(Error::Denied(Denied::NotMember(_))) if self.site.holds_anything(slice)? => {
                    Err(Conflict::SliceOfOthers(slice.clone().into()).into())
                }
                outcome => outcome,
            };
        }
        let full_name = options.full_name.as_deref().unwrap_or(slice.name());
        let hashed = slice.sibling("slice", hashed_name(full_name, by.urn().name()));
        // A repeated start must find this slice, even if the cut name has become free since.
        if self.is_up_with(&hashed, |it| it.owner == *by.urn())? {
            return self.start_in(by, &hashed, request()?).await;
        }
        let (mut slice, mut suffix) = (slice.clone(), String::new());
        let mut outcome = self.start_in(by, &slice, request()?).await;
        if matches!(outcome, Err(Error::Denied(Denied::NotMember(_)))) {
            suffix = format!("-{}", by.urn().name());
            slice = slice.sibling("slice", slice_name(slice.name(), &suffix));
            outcome = self.start_in(by, &slice, request()?).await;
        }
        let has_other_rspec = |it: &Slice| it.documents.iter().all(|it| *it.text != *rspec);
        if matches!(outcome, Err(Error::Conflict(Conflict::SliceIsUp(_))))
            && is_cut(full_name, &suffix)
            && self.is_up_with(&slice, has_other_rspec)?
        {
            return self.start_in(by, &hashed, request()?).await;
        }
        outcome
    }

    /// What [`Self::apply`] would build now, or why it would not. Nothing is kept.
    pub async fn preview(
        &self,
        by: &Principal,
        rspec: &str,
        options: &ApplyOptions,
    ) -> Result<Reserved> {
        let request = self.adopt(by, rspec, options)?;
        let slice = self
            .site
            .managed_slice_urn(&Uuid::new_v4().simple().to_string())?;
        let end = self.site.now() + self.site.settings().leases.slice();
        let permit = Permit::managed(slice, by.urn().clone(), end);
        self.create_sliver(&permit, request, Vec::new(), Effect::DryRun)
            .await
    }

    /// Renews a slice's slivers, and first its registration if that ends too soon. The slice must
    /// belong to the built-in authority, because pools and services manage their own lifetimes.
    pub async fn renew_lab(&self, by: &Principal, slice: &Urn, to: Timestamp) -> Result<()> {
        self.authority.permit_as::<Control>(by, slice)?;
        if self.authority.registration(by, slice)?.expires < to {
            self.authority.renew_registration(by, slice, to).await?;
        }
        self.renew_slice(
            &self.authority.permit_as(by, slice)?,
            Some(to),
            Effect::Real,
        )
        .await
    }

    fn adopt(&self, by: &Principal, rspec: &str, options: &ApplyOptions) -> Result<Request> {
        let reading = ReadOptions {
            adopt: true,
            skip_services: options.skip_services,
        };
        let request = self.read_request(rspec, reading)?;
        if options.egress {
            self.grant_egress(request, Some(by))
        } else {
            Ok(request)
        }
    }

    fn is_up_with(&self, slice: &Urn, condition: impl FnOnce(&Slice) -> bool) -> Result<bool> {
        let found = self.site.store.read(|view| slice_named(view, slice))?;
        let found = found.map(|it| self.site.unexpired(it));
        Ok(found.is_some_and(|it| it.top.is_some() && condition(&it)))
    }

    async fn start_in(&self, by: &Principal, slice: &Urn, request: Request) -> Result<Reserved> {
        let new = self
            .authority
            .new_registration(by, slice, None, Description::default())?;
        let own = by.user().map(|user| UserKeys {
            user: user.urn.clone(),
            keys: user.keys.clone(),
        });
        let accounts = accounts_for(own.into_iter().collect(), &[]);
        let started = self.site.transact(Effect::Real, |changes| {
            let registration = self.authority.register_or_extend(changes.txn, by, new)?;
            let permit = Permit::of_member(&registration, by.urn().clone())?;
            changes.edit_or_create(&permit, |draft| {
                if draft.slice.top.is_some() {
                    // A bare name would mean another slice than one in a project.
                    let is_plain = self.authority.slice_urn(slice.name())? == *slice;
                    let name = if is_plain {
                        slice.name().to_owned()
                    } else {
                        slice.to_string()
                    };
                    return Err(Conflict::SliceIsUp(name).into());
                }
                self.create_in(draft, &permit, request, accounts)
            })
        });
        started.await.map(Reserved::from)
    }
}

/// Makes a valid slice name from as much of `stem` as fits before `suffix`.
pub fn slice_name(stem: &str, suffix: &str) -> String {
    let stem = legal(stem);
    let stem: String = stem
        .trim_matches('-')
        .chars()
        .take(MAX_SLICE_NAME.saturating_sub(suffix.len()))
        .collect();
    format!(
        "{}{}",
        if stem.is_empty() {
            "slice"
        } else {
            stem.trim_end_matches('-')
        },
        legal(suffix)
    )
}

/// Whether [`slice_name`] leaves out the end of `stem`.
fn is_cut(stem: &str, suffix: &str) -> bool {
    legal(stem).trim_matches('-').len() + suffix.len() > MAX_SLICE_NAME
}

/// A slice name that differs between users, and between stems with the same start.
fn hashed_name(stem: &str, user: &str) -> String {
    slice_name(
        stem,
        &format!("-{:04x}", short_hash(&format!("{user}/{stem}"))),
    )
}

fn legal(text: &str) -> String {
    text.replace(|c: char| !c.is_ascii_alphanumeric(), "-")
}

/// The 32-bit FNV-1a hash, folded to 16 bits.
fn short_hash(text: &str) -> u32 {
    let step = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    let hash = text.bytes().fold(0x811c_9dc5, step);
    (hash >> 16) ^ (hash & 0xffff)
}

#[cfg(test)]
mod tests {
    use tessera_support::config::Settings;

    use super::*;
    use crate::access::SignIn;
    use crate::{NewUser, NewVolume, Privileged, Shortage};

    const ONE: &str = "<node client_id='a'/>";
    const TWO: &str = "<node client_id='a'/><node client_id='b'/>";
    const MOUNTING: &str = "<node client_id='a'><volume xmlns='urn:tessera:rspec:1' name='data' mountpoint='/data'/></node>";

    async fn enrol(aggregate: &Privileged, name: &str) -> Principal {
        let new = NewUser {
            name: name.to_owned(),
            admin: false,
            groups: Vec::new(),
            keys: Vec::new(),
        };
        let admin = aggregate.operator().admin().unwrap();
        let enrolment = aggregate.authority.add_user(&admin, new).await.unwrap();
        Principal::of(enrolment.user, SignIn::Password)
    }

    async fn apply(aggregate: &Privileged, by: &Principal, nodes: &str) -> Result<Reserved> {
        let rspec = format!(
            "<rspec xmlns='http://www.geni.net/resources/rspec/3' type='request'>{nodes}</rspec>"
        );
        let slice = aggregate.authority.slice_urn("lab").unwrap();
        aggregate
            .slices
            .apply(by, &slice, &rspec, &ApplyOptions::default())
            .await
    }

    #[tokio::test]
    async fn a_refused_start_says_why_and_changes_no_record() {
        let (folder, mut settings) = (tempfile::tempdir().unwrap(), Settings::default());
        settings.limits.nodes_per_user = 1;
        let (aggregate, _) = crate::tests::open(folder.path(), settings);
        let mira = enrol(&aggregate, "mira").await;
        // No reconciler runs, so this volume never becomes ready.
        let volume = NewVolume {
            uuid: None,
            owner: mira.user().unwrap().uuid,
            name: Some("data".to_owned()),
            size_mib: None,
            networks: Vec::new(),
            labels: Default::default(),
        };
        aggregate.volumes.create(&mira, volume).await.unwrap();
        let records = || serde_json::to_string(&aggregate.site.store.export().unwrap()).unwrap();

        let before = records();
        let too_large = apply(&aggregate, &mira, TWO).await;
        assert!(matches!(
            too_large,
            Err(Error::Shortage(Shortage::Capacity { .. }))
        ));
        let too_early = apply(&aggregate, &mira, MOUNTING).await;
        assert!(matches!(
            too_early,
            Err(Error::Conflict(Conflict::VolumeNotReady(_)))
        ));
        assert_eq!(records(), before);

        apply(&aggregate, &mira, ONE).await.unwrap();
        let again = apply(&aggregate, &mira, ONE).await;
        assert!(matches!(
            again,
            Err(Error::Conflict(Conflict::SliceIsUp(_)))
        ));
    }

    #[test]
    fn any_file_name_gives_a_slice_name() {
        assert_eq!(slice_name("triangle", ""), "triangle");
        assert_eq!(
            slice_name("v3-course-four-hosts-one-router", ""),
            "v3-course-four-host"
        );
        assert_eq!(
            slice_name("_my lab (final) copy", "-a_b"),
            "my-lab--final-a-b"
        );
        assert_eq!(slice_name("実験", ""), "slice");
    }
}
