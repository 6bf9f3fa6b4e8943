//! The ids, owners and permissions that node templates, service templates and services share.

use std::sync::Arc;

use tessera_model::ownership::{Header, HeaderChange, Mode, OPERATOR, Owner, Right};
use tessera_model::service::{NodeTemplate, Service, ServiceTemplate, TemplateSpec, at_most};
use tessera_model::user::{Group, User};
use tessera_store::{Record, Txn, View, number_key};
use tessera_support::config::Settings;

use super::Services;
use crate::access::{Action, Principal, Resource, authorize};
use crate::site::Site;
use crate::{Invalid, Missing, Result};

pub trait Document: Record + Clone {
    const KIND: &'static str;
    /// What [`Document::limit`] counts.
    const LIMITED: &'static str;

    fn header(&self) -> &Header;

    fn header_mut(&mut self) -> &mut Header;

    fn limit(settings: &Settings) -> usize;

    /// The built-in document 0, before anyone changes it. The others are numbered from 1.
    fn built_in(_: &Site) -> Option<Self> {
        None
    }
}

macro_rules! document {
    ($record:ty, $kind:literal, $limit:ident $(, $built_in:item)?) => {
        impl Document for $record {
            const KIND: &'static str = $kind;
            const LIMITED: &'static str = concat!($kind, "s of one user");

            fn header(&self) -> &Header {
                &self.header
            }

            fn header_mut(&mut self) -> &mut Header {
                &mut self.header
            }

            fn limit(settings: &Settings) -> usize {
                settings.services.$limit
            }

            $($built_in)?
        }
    };
}

document!(Service, "service", per_user);
document!(ServiceTemplate, "service template", templates_per_user);
document!(
    NodeTemplate,
    "node template",
    templates_per_user,
    fn built_in(site: &Site) -> Option<Self> {
        let (owner, group) = owner_and_group(&site.operator());
        let header = Header {
            id: 0,
            name: "default".to_owned(),
            owner,
            group,
            mode: Mode::PUBLIC,
        };
        let recipe = TemplateSpec::default();
        Some(Self {
            header,
            spec: recipe,
        })
    }
);

impl Services {
    /// The documents of one kind that the caller may use, oldest first.
    pub fn documents<D: Document>(&self, caller: &Principal) -> Result<Vec<Arc<D>>> {
        let mut all = self.site.store.read(|view| view.scan::<D>(""))?;
        if all.first().is_none_or(|first| first.header().id != 0) {
            all.splice(..0, D::built_in(&self.site).map(Arc::new));
        }
        all.retain(|document| {
            caller.may(Action::Read, Resource::Document(D::KIND, document.header()))
        });
        Ok(all)
    }

    pub fn document<D: Document>(&self, caller: &Principal, id: u64) -> Result<Arc<D>> {
        self.site
            .store
            .read(|view| permitted(&self.site, view, caller, id, Right::Use))
    }

    pub(super) fn new_header<D: Document>(
        &self,
        txn: &mut Txn<'_>,
        caller: &Principal,
        name: &str,
    ) -> Result<Header> {
        let (owner, group) = owner_and_group(caller);
        check_room::<D>(&self.site, txn, owner.number)?;
        let mut header = Header {
            id: txn.next(D::TABLE)?,
            name: String::new(),
            owner,
            group,
            mode: Mode::PRIVATE,
        };
        header.rename(name).map_err(Invalid::from)?;
        Ok(header)
    }

    /// The document with `change` made to it, if the caller may make that.
    pub(super) fn relabelled<D: Document>(
        &self,
        view: &View<'_>,
        caller: &Principal,
        id: u64,
        change: HeaderChange,
    ) -> Result<D> {
        let mut document =
            Arc::unwrap_or_clone(permitted::<D>(&self.site, view, caller, id, Right::Manage)?);
        let header = document.header_mut();
        match change {
            HeaderChange::Name(name) => header.rename(&name).map_err(Invalid::from)?,
            HeaderChange::Mode(mode) => {
                permitted::<D>(
                    &self.site,
                    view,
                    caller,
                    id,
                    header.mode.right_to_become(mode),
                )?;
                header.mode = mode;
            }
            HeaderChange::Owner { user, group } => {
                if let Some(user) = user.filter(|user| *user != header.owner.number) {
                    header.owner = self.new_owner(view, caller, user)?;
                    check_room::<D>(&self.site, view, user)?;
                }
                if let Some(group) = group.filter(|group| *group != header.group.number) {
                    header.group = self.new_group(view, caller, group)?;
                }
            }
        }
        Ok(document)
    }

    fn new_owner(&self, view: &View<'_>, caller: &Principal, number: u64) -> Result<Owner> {
        if owner_and_group(caller).0.number != number {
            caller.admin()?;
        }
        if number == OPERATOR {
            return Ok(owner_and_group(&self.site.operator()).0);
        }
        let user = view
            .scan::<User>("")?
            .into_iter()
            .find(|it| it.number == number);
        let urn = user
            .ok_or(Invalid::Number { of: "user", number })?
            .urn
            .clone();
        Ok(Owner { urn, number })
    }

    fn new_group(&self, view: &View<'_>, caller: &Principal, number: u64) -> Result<Group> {
        authorize(caller, Action::Control, Resource::Group(number))?;
        if number == OPERATOR {
            return Ok(owner_and_group(&self.site.operator()).1);
        }
        let group = view
            .scan::<Group>("")?
            .into_iter()
            .find(|it| it.number == number);
        Ok(Arc::unwrap_or_clone(group.ok_or(Invalid::Number {
            of: "group",
            number,
        })?))
    }
}

pub(crate) fn find<D: Document>(site: &Site, view: &View<'_>, id: u64) -> Result<Arc<D>> {
    let built_in = || D::built_in(site).filter(|_| id == 0).map(Arc::new);
    let found = view.get::<D>(&number_key(id))?.or_else(built_in);
    Ok(found.ok_or(Missing::Document { kind: D::KIND, id })?)
}

pub(super) fn permitted<D: Document>(
    site: &Site,
    view: &View<'_>,
    caller: &Principal,
    id: u64,
    right: Right,
) -> Result<Arc<D>> {
    let document = find::<D>(site, view, id)?;
    authorize(
        caller,
        right.into(),
        Resource::Document(D::KIND, document.header()),
    )?;
    Ok(document)
}

/// Refuses a further document for an owner who has reached the limit.
fn check_room<D: Document>(site: &Site, view: &View<'_>, owner: u64) -> Result<()> {
    let all = view.scan::<D>("")?;
    let owned = all.iter().filter(|it| it.header().owner.number == owner);
    Ok(
        at_most(owned.count() + 1, D::limit(&site.settings()), D::LIMITED)
            .map_err(Invalid::from)?,
    )
}

/// The owner and the group of the documents that a principal creates.
fn owner_and_group(principal: &Principal) -> (Owner, Group) {
    let user = principal.user();
    let owner = Owner {
        urn: principal.urn().clone(),
        number: user.map_or(OPERATOR, |user| user.number),
    };
    let group = user.and_then(|user| user.groups.first().cloned());
    let operators = || Group {
        name: "operator".to_owned(),
        number: OPERATOR,
    };
    (owner, group.unwrap_or_else(operators))
}
