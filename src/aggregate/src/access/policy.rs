//! The one permission check: may this principal take this action on this resource?
//!
//! A principal has roles on a resource, and each role allows some actions. A new kind of member,
//! such as one who may only read or a group's staff, is a variant of [`Role`], a line in [`roles`]
//! and a line in [`Role::allows`].

use tessera_model::ownership::{Header, Right};
use tessera_model::package::Package;
use tessera_model::pool::Holder;
use tessera_model::registration::Registration;
use tessera_model::slice::Slice;
use tessera_model::urn::Urn;
use uuid::Uuid;

use super::principal::{Principal, SignIn};
use crate::{Denied, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read,
    /// Change the resource, or delete it.
    Control,
    /// Change who else may do what with a document.
    Administer,
    /// Obtain a slice's credential or a user's secrets, or change its members or their keys.
    /// Being an administrator does not allow this.
    ActAsOwner,
    /// Issue a new way to sign in. A token may not do this, because the new secret would outlive
    /// it.
    IssueSecrets,
    /// Read the stored records, or open a listener.
    Operate,
}

#[derive(Clone, Copy)]
pub(crate) enum Resource<'a> {
    /// The site, which includes everything on it.
    Site,
    /// A slice that is held here, with its live registration at the built-in authority, if any.
    Slice(&'a Slice, Option<&'a Registration>),
    Registration(&'a Registration),
    /// A user's keys, tokens and sessions.
    User(&'a Urn),
    /// A group, by its number.
    Group(u64),
    /// The volumes and volume reservations of the owner with this UUID.
    Volumes(Uuid),
    Package(&'a Package),
    /// A VM that is checked out of a pool, or a request for VMs.
    Checkout(&'a Holder),
    /// A service or a template, with the word for its kind.
    Document(&'static str, &'a Header),
}

/// Permission to change the site.
pub struct Admin(Principal);

/// Permission that only comes with access to the data folder.
pub struct Operator(());

/// Permission to see every slice and to shut any down.
pub struct ClearinghousePermit(pub(crate) Urn);

#[derive(Clone, Copy)]
enum Role {
    /// Anyone who can open the data folder.
    Operator,
    Administrator,
    /// The resource's owner, or one of its members, who are all equal.
    Member,
    /// Someone whom the resource's own settings give one right.
    Grantee(Right),
}

pub(crate) fn authorize(
    principal: &Principal,
    action: Action,
    resource: Resource<'_>,
) -> Result<(), Denied> {
    let is_delegated = matches!(
        principal.sign_in(),
        SignIn::Token(_) | SignIn::Session | SignIn::Service
    );
    if action == Action::IssueSecrets && is_delegated {
        Err(Denied::TokenNotEnough)
    } else if roles(principal, resource).any(|role| role.allows(action)) {
        Ok(())
    } else {
        Err(refusal(principal, action, resource))
    }
}

impl Principal {
    pub(crate) fn may(&self, action: Action, resource: Resource<'_>) -> bool {
        authorize(self, action, resource).is_ok()
    }

    /// The owner to whose records a search is restricted, or `None` if the principal may read all.
    pub(crate) fn restricted_to(&self) -> Option<Uuid> {
        let user = self
            .user()
            .filter(|_| !self.may(Action::Read, Resource::Site));
        user.map(|user| user.uuid)
    }

    pub fn admin(&self) -> Result<Admin> {
        authorize(self, Action::Control, Resource::Site)?;
        Ok(Admin(self.clone()))
    }

    pub fn as_operator(&self) -> Result<Operator> {
        authorize(self, Action::Operate, Resource::Site)?;
        Ok(Operator(()))
    }
}

impl Admin {
    pub(crate) fn may_issue_secrets(&self) -> Result<(), Denied> {
        authorize(&self.0, Action::IssueSecrets, Resource::Site)
    }

    pub fn urn(&self) -> &Urn {
        self.0.urn()
    }

    pub fn into_clearinghouse_permit(self) -> ClearinghousePermit {
        ClearinghousePermit(self.urn().clone())
    }
}

impl ClearinghousePermit {
    pub fn urn(&self) -> &Urn {
        &self.0
    }
}

impl From<Right> for Action {
    fn from(right: Right) -> Self {
        match right {
            Right::Use => Self::Read,
            Right::Manage => Self::Control,
            Right::Admin => Self::Administer,
        }
    }
}

impl Role {
    fn allows(self, action: Action) -> bool {
        match self {
            Self::Operator => action != Action::ActAsOwner,
            Self::Administrator => !matches!(action, Action::ActAsOwner | Action::Operate),
            Self::Member => !matches!(action, Action::Administer | Action::Operate),
            Self::Grantee(right) => action == right.into(),
        }
    }
}

fn roles(principal: &Principal, resource: Resource<'_>) -> impl Iterator<Item = Role> {
    let (urn, user) = (principal.urn(), principal.user());
    let on_site = match user {
        None => Some(Role::Operator),
        Some(user) => user.admin.then_some(Role::Administrator),
    };
    let is_member = match resource {
        // The member who brought a registered slice here can be removed from it like any other.
        Resource::Slice(_, Some(registration)) | Resource::Registration(registration) => {
            registration.members.contains(urn)
        }
        Resource::Slice(slice, None) => slice.owner == *urn,
        Resource::User(owner) => owner == urn,
        Resource::Group(number) => {
            user.is_some_and(|user| user.groups.iter().any(|group| group.number == number))
        }
        Resource::Volumes(owner) => user.is_some_and(|user| user.uuid == owner),
        // Anyone may change a VM that was checked out anonymously.
        Resource::Checkout(holder) => holder.user.as_ref().is_none_or(|holder| holder == urn),
        Resource::Site | Resource::Package(_) | Resource::Document(..) => false,
    };
    let is_granted = move |right: &Right| match (resource, user) {
        (Resource::Document(_, header), Some(user)) => header.allows(user, *right),
        (Resource::Package(package), Some(user)) => {
            *right == Right::Use && package.is_open_to(Some(&user.uuid.to_string()))
        }
        _ => false,
    };
    let granted = [Right::Use, Right::Manage, Right::Admin]
        .into_iter()
        .filter(is_granted);
    on_site
        .into_iter()
        .chain(is_member.then_some(Role::Member))
        .chain(granted.map(Role::Grantee))
}

fn refusal(principal: &Principal, action: Action, resource: Resource<'_>) -> Denied {
    match (resource, action) {
        (_, Action::Operate) => Denied::NotOperator,
        (
            Resource::Slice(Slice { urn, .. }, _)
            | Resource::Registration(Registration { urn, .. }),
            _,
        ) => Denied::NotMember(urn.clone().into()),
        (Resource::User(owner), Action::ActAsOwner) => Denied::OtherUser(owner.clone().into()),
        (Resource::Volumes(_), _) => Denied::OtherOwner {
            own: principal.user().map(|user| user.uuid).unwrap_or_default(),
        },
        (Resource::Checkout(_), _) => Denied::NotHolder,
        (Resource::Document(kind, header), _) => Denied::Document {
            kind,
            id: header.id,
            right: match action {
                Action::Read => Right::Use,
                Action::Control => Right::Manage,
                _ => Right::Admin,
            },
        },
        (Resource::Site | Resource::User(_) | Resource::Group(_) | Resource::Package(_), _) => {
            Denied::NotAdministrator
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tessera_model::ids::SliceId;
    use tessera_model::ownership::Owner;
    use tessera_model::time::Timestamp;
    use tessera_model::user::{Group, User};

    use super::Action::*;
    use super::*;

    const ACTIONS: [Action; 6] = [Read, Control, Administer, ActAsOwner, IssueSecrets, Operate];

    fn urn(kind: &str, name: &str) -> Urn {
        Urn::new("lab.example", kind, name).unwrap()
    }

    fn group(number: u64) -> Group {
        Group {
            name: number.to_string(),
            number,
        }
    }

    /// The user `number`, in the group of the same number.
    fn user(number: u64, admin: bool, sign_in: SignIn) -> Principal {
        let user = User {
            urn: urn("user", &format!("u{number}")),
            uuid: Uuid::from_u128(number.into()),
            number,
            admin,
            groups: vec![group(number)],
            email: String::new(),
            certificate: String::new(),
            fingerprints: Vec::new(),
            keys: Vec::new(),
            password_hash: String::new(),
            created: Timestamp::UNIX_EPOCH,
            revoked: None,
        };
        Principal::of(Arc::new(user), sign_in)
    }

    fn allowed(principal: &Principal, resource: Resource<'_>) -> Vec<Action> {
        ACTIONS
            .into_iter()
            .filter(|action| principal.may(*action, resource))
            .collect()
    }

    fn registration(members: &[&Principal]) -> Registration {
        Registration {
            urn: urn("slice", "lab"),
            uuid: Uuid::nil(),
            certificate: String::new(),
            creator: members[0].urn().clone(),
            members: members.iter().map(|it| it.urn().clone()).collect(),
            created: Timestamp::UNIX_EPOCH,
            expires: Timestamp::UNIX_EPOCH,
            description: Default::default(),
        }
    }

    #[test]
    fn each_role_allows_its_own_actions_on_what_a_user_owns() {
        let [owner, stranger] = [1, 2].map(|number| user(number, false, SignIn::Password));
        let (admin, operator) = (
            user(3, true, SignIn::Password),
            Principal::operator(urn("authority", "ca")),
        );
        let slice = Slice::new(
            SliceId(1),
            urn("slice", "lab"),
            owner.urn().clone(),
            Timestamp::UNIX_EPOCH,
        );
        let holder = Holder {
            user: Some(owner.urn().clone()),
            token: None,
        };
        for resource in [
            Resource::Slice(&slice, None),
            Resource::Registration(&registration(&[&owner])),
            Resource::User(owner.urn()),
            Resource::Group(1),
            Resource::Volumes(Uuid::from_u128(1)),
            Resource::Checkout(&holder),
        ] {
            assert_eq!(
                allowed(&owner, resource),
                [Read, Control, ActAsOwner, IssueSecrets]
            );
            assert_eq!(allowed(&stranger, resource), []);
            assert_eq!(
                allowed(&admin, resource),
                [Read, Control, Administer, IssueSecrets]
            );
            assert_eq!(
                allowed(&operator, resource),
                [Read, Control, Administer, IssueSecrets, Operate]
            );
        }
        assert_eq!(allowed(&owner, Resource::Site), []);
    }

    #[test]
    fn a_registration_and_not_the_first_user_decides_who_may_use_a_slice() {
        let [first, member] = [1, 2].map(|number| user(number, false, SignIn::Certificate));
        let slice = Slice::new(
            SliceId(1),
            urn("slice", "lab"),
            first.urn().clone(),
            Timestamp::UNIX_EPOCH,
        );
        let registration = registration(&[&member]);
        let resource = Resource::Slice(&slice, Some(&registration));
        assert!(member.may(Control, resource));
        assert!(matches!(
            authorize(&first, Read, resource),
            Err(Denied::NotMember(_))
        ));
    }

    #[test]
    fn a_documents_mode_gives_each_right_apart() {
        let [owner, other] = [1, 2].map(|number| user(number, false, SignIn::Password));
        let header = Header {
            id: 7,
            name: String::new(),
            owner: Owner {
                urn: owner.urn().clone(),
                number: 1,
            },
            group: group(1),
            mode: "604".parse().unwrap(),
        };
        let resource = Resource::Document("service", &header);
        assert_eq!(allowed(&owner, resource), [Read, Control]);
        assert_eq!(allowed(&other, resource), [Read]);
        let refusal = authorize(&other, Control, resource);
        assert!(matches!(
            refusal,
            Err(Denied::Document {
                id: 7,
                right: Right::Manage,
                ..
            })
        ));
    }

    #[test]
    fn not_even_an_administrators_session_issues_secrets() {
        let admin = user(1, true, SignIn::Session);
        assert!(admin.may(Control, Resource::Site));
        let refusal = authorize(&admin, IssueSecrets, Resource::User(admin.urn()));
        assert!(matches!(refusal, Err(Denied::TokenNotEnough)));
    }
}
