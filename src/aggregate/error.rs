//! Every reason for which an operation refuses. Each API maps these to its codes in one place.

use uuid::Uuid;

use super::Phase;
use super::snapshots::MAX_SNAPSHOT_NAME;
use crate::model::account::AccountError;
use crate::model::addressing::AddressError;
use crate::model::image::{MAX_IMAGE_NAME, MAX_LAYERS};
use crate::model::ledger::{Resource, Scope};
use crate::model::link::LinkChangeError;
use crate::model::ownership::{HeaderError, Right};
use crate::model::package::rules::Faults;
use crate::model::registration::MAX_SLICE_NAME;
use crate::model::service::ServiceError;
use crate::model::time::{Timestamp, format};
use crate::model::token::MAX_TOKEN_LABEL;
use crate::model::urn::Urn;
use crate::model::user::MAX_USER_NAME;
use crate::model::volume;
use crate::rspec::RspecError;
use crate::store::StoreError;
use crate::trust::{CertificateError, FolderError, Refusal, SignError, TicketError};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error(transparent)]
    Missing(#[from] Missing),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error(transparent)]
    Shortage(#[from] Shortage),
    #[error(transparent)]
    Lease(#[from] LeaseError),
    #[error(transparent)]
    Ticket(#[from] BadTicket),
    #[error(transparent)]
    Credential(#[from] Refusal),
    #[error(transparent)]
    Rspec(#[from] RspecError),
    /// The server's own fault. The caller is told only that there was one.
    #[error("the server failed to carry out the call: its log says why")]
    Internal(#[source] Box<dyn std::error::Error + Send + Sync>),
}

/// The caller may not.
#[derive(Debug, thiserror::Error)]
pub enum Denied {
    #[error("that is another user's: only they or an administrator may change it")]
    NotHolder,
    #[error("a request may be for {0} VMs of each pool at most: ask for fewer")]
    OrderSize(u32),
    #[error("you have {0} requests open: wait for one to be filled, or cancel it")]
    OpenOrders(usize),
    #[error("you may not {right} {kind} {id}: ask its owner to change its permissions")]
    Document {
        kind: &'static str,
        id: u64,
        right: Right,
    },
    #[error("a client certificate is needed: use the cert.pem and key.pem from `tessera user add`")]
    Anonymous,
    #[error(
        "sign in with HTTP Basic and your password or token, with X-AUTH-TOKEN, or with your client certificate"
    )]
    SignedOut,
    #[error(
        "the Authorization header is not HTTP Basic: send `Basic`, then `name:password` in base64"
    )]
    NotBasic,
    #[error(
        "the user name, password or token is wrong: see the `password` file in your user folder, or `tessera token`"
    )]
    WrongSecret,
    #[error(
        "too many wrong passwords or tokens have come from this address: try again in a minute"
    )]
    TooManyGuesses,
    #[error(
        "a token cannot list tokens, or do what would outlast it: sign in with your password or certificate"
    )]
    TokenNotEnough,
    #[error("this link has been used, or is too old: run `tessera console` for another")]
    StaleLink,
    #[error("your session has ended: sign in again")]
    SessionOver,
    #[error("you have no login in the slice {0}: one of its users can add your SSH key to it")]
    NoLogin(String),
    #[error("the client certificate is refused: {0}")]
    Certificate(#[from] CertificateError),
    #[error("{0} is not enrolled here: ask the operator to run `tessera user add`")]
    NotEnrolled(Box<Urn>),
    #[error("the credential is from {0}: present one from this authority's GetCredential")]
    ForeignCredential(Box<Urn>),
    #[error("only an administrator may do this")]
    NotAdministrator,
    #[error("only the site's operator may do this: run the command on the server's machine")]
    NotOperator,
    #[error("only an administrator may act for another owner: your own UUID is {own}")]
    OtherOwner { own: Uuid },
    #[error(
        "egress is off at this site, and only an administrator can give it to a slice: ask the operator for `tessera serve --egress`, or the setting egress.enabled"
    )]
    Egress,
    #[error(
        "only a Clearinghouse may do this: see `tessera clearinghouse` and the setting trust.clearinghouses"
    )]
    NotClearinghouse,
    #[error(
        "you are not a member of {0}: ask one of its members to add you, or choose another name"
    )]
    NotMember(Box<Urn>),
    #[error("only {0} may do this: name yourself, or send that user's speaks-for credential")]
    OtherUser(Box<Urn>),
    #[error("the slice was shut down at {}: clear that first, with Shutdown and `clear`", format(*.0))]
    ShutDown(Timestamp),
    #[error(
        "the slice was shut down by {0}: only a Clearinghouse or an administrator can clear that"
    )]
    Impounded(Box<Urn>),
}

/// Something that the call names is not there.
#[derive(Debug, thiserror::Error)]
pub enum Missing {
    #[error(
        "there is no slice {0:?} here: give its URN, from `tessera ls --json`, if it is another authority's"
    )]
    Called(String),
    #[error("name one or more of the pools that GET /vm lists; unknown: {0:?}")]
    Pools(Vec<String>),
    #[error("no VM named {0:?} is checked out")]
    Vm(String),
    #[error("there is no request {0:?}")]
    Order(String),
    #[error("there is no {kind} {id}")]
    Document { kind: &'static str, id: u64 },
    #[error("this node is not a VM of a service")]
    ServiceOfNode,
    #[error("{0} has nothing at this aggregate: create a sliver first")]
    Slice(Box<Urn>),
    #[error("{0} has no sliver at this aggregate: create one, or redeem its ticket")]
    Slivers(Box<Urn>),
    #[error("the slice has no node {0:?}: `tessera ls SLICE` lists its nodes")]
    NodeCalled(String),
    #[error("there is no sliver {0} here: it may have expired or been deleted")]
    Sliver(Box<Urn>),
    #[error("the slice has no link {0:?}: `tessera link SLICE` lists its links")]
    Link(String),
    #[error("there is no outstanding ticket {0}")]
    Ticket(Box<Urn>),
    #[error("{0} has nothing reserved here: allocate first, and provision before that lapses")]
    Reservation(Box<Urn>),
    #[error("there is no component {0} here: the advertisement lists them")]
    Component(Box<Urn>),
    #[error("the owner has no volume {0:?}: GET /volumes lists those that exist")]
    Volume(String),
    #[error("the owner has no volume reservation {0}: it may have run out, or been fulfilled")]
    VolumeReservation(Uuid),
    #[error("the slice has no node {0:?}: `tessera ls SLICE` lists them")]
    NodeNamed(String),
    #[error("node {node:?} has no snapshot {name:?}: `tessera snapshot ls` lists them")]
    Snapshot { node: String, name: String },
    #[error("there is no image {0:?}: `tessera image ls` lists them")]
    Image(String),
    #[error("nothing is staged as {0}: run `tessera image import` on the server's machine")]
    StagedImage(Uuid),
    #[error("there is no slice {0:?} at this authority: register it first")]
    Registration(String),
    #[error("there is no such token: `tessera token ls` lists yours")]
    Token,
    #[error("Package {0} does not exist")]
    Package(String),
    #[error("there is no active package {0:?} that you may use: the advertisement lists them")]
    SliverType(String),
    #[error("there is no user {0:?} at this authority")]
    User(String),
}

/// The call could never succeed as it is written.
#[derive(Debug, thiserror::Error)]
pub enum Invalid {
    #[error(transparent)]
    Pool(#[from] super::pools::PoolInput),
    #[error(transparent)]
    Service(#[from] ServiceError),
    #[error(transparent)]
    Header(#[from] HeaderError),
    /// What an API's own reader found wrong with a document.
    #[error("{0}")]
    Malformed(String),
    #[error(
        "there is no {of} numbered {number}: a document shows its owner's numbers as UID and GID"
    )]
    Number { of: &'static str, number: u64 },
    #[error("{0}: name something that this site has")]
    NotOffered(String),
    #[error("name one slice, or one or more slivers of one slice")]
    Subject,
    #[error("{urn} is not the URN of a {expected}")]
    UrnType {
        urn: Box<Urn>,
        expected: &'static str,
    },
    #[error("{0} is not in this authority's namespace")]
    ForeignName(Box<Urn>),
    #[error(
        "{0} is held here under another certificate: delete the earlier slice of this name, or wait until it expires"
    )]
    SliceReused(Box<Urn>),
    #[error(
        "{0:?} is not a slice name: use up to {MAX_SLICE_NAME} letters, digits and hyphens, not starting with a hyphen"
    )]
    SliceName(String),
    #[error(
        "{0:?} is not a user name: use a letter, then letters, digits or '_', {MAX_USER_NAME} characters at most"
    )]
    UserName(String),
    #[error("{0:?} is not a group name: use up to 32 letters, digits, '_' and '-'")]
    GroupName(String),
    #[error("a token's label is one line of up to {MAX_TOKEN_LABEL} characters: shorten it")]
    TokenLabel,
    #[error(transparent)]
    Package(Faults),
    #[error(
        "the package {package:?} is for the operating system {os:?}, and the image's is {image_os:?}: ask for another sliver type"
    )]
    PackageOs {
        package: String,
        os: String,
        image_os: &'static str,
    },
    #[error(
        "the request has no node for this aggregate: add one, or set its component_manager_id to {0}"
    )]
    NothingRequested(Box<Urn>),
    #[error("this aggregate is strict and will not change a request: {0}")]
    Strict(String),
    #[error("node {0:?} exists with another image: give it a new name to replace it")]
    ImageChange(String),
    #[error(
        "link {link:?} asks for the shared VLAN {vlan:?}, which this site does not offer: take it out of the request, or ask the operator to add it to the setting links.shared_vlans"
    )]
    SharedVlan { link: String, vlan: String },
    #[error(
        "{0:?} is not an image name: use a letter or digit, then letters, digits, '.', '_' and '-', {MAX_IMAGE_NAME} characters at most"
    )]
    ImageName(String),
    #[error("the built-in image cannot be removed: make another one the default instead")]
    BuiltInImage,
    #[error(
        "{0:?} is already {MAX_LAYERS} images on top of one another: save a node of an earlier one"
    )]
    ImageDepth(String),
    #[error("{0:?} is not a snapshot name: use one line of 1 to {MAX_SNAPSHOT_NAME} bytes")]
    SnapshotName(String),
    #[error("node {0:?} has too many interfaces")]
    TooManyInterfaces(String),
    #[error("all of a slice's nodes have the same logins: name the slice, not some of its slivers")]
    LoginsOfSomeNodes,
    #[error("{0} made the slice and stays a member of it: remove only others")]
    RemovesCreator(Box<Urn>),
    #[error(
        "a volume's name is 2 to {} letters, digits, '_', '.' and '-', and starts with a letter or digit",
        volume::MAX_NAME
    )]
    VolumeName,
    #[error("volumes of that size are not on offer: choose from {offered:?}, in MiB")]
    VolumeSize { offered: Vec<u64> },
    #[error("the request's expiry is refused: {0}")]
    Expiry(LeaseError),
    #[error("a slice can have {logins} logins with {keys} keys each: send fewer")]
    TooManyKeys { logins: usize, keys: usize },
    #[error(transparent)]
    Account(#[from] AccountError),
    #[error(transparent)]
    Addresses(#[from] AddressError),
    #[error(transparent)]
    Link(#[from] LinkChangeError),
    #[error(transparent)]
    Trust(FolderError),
}

/// The call is at odds with how things stand.
#[derive(Debug, thiserror::Error)]
pub enum Conflict {
    #[error("there is already a request {0:?}: choose another id")]
    OrderExists(String),
    #[error("the slice already has a sliver here: update it, or delete it first")]
    SliverExists,
    #[error("the slice already has a ticket: redeem or release it first")]
    TicketOutstanding,
    #[error("the slice already has a node or link named {0:?}: rename it in the request")]
    NameTaken(String),
    #[error("{0:?} is still starting or stopping: wait for that to end")]
    InTransition(String),
    #[error("{0:?} is only reserved: provision it first")]
    NotProvisioned(String),
    #[error("{0:?} is already provisioned: leave it out of the call")]
    AlreadyProvisioned(String),
    #[error("{0:?} has an update pending: provision or cancel that first")]
    ChangePending(String),
    #[error("{name:?} {phase}, and can only be {}: leave it out of the call, or ask for best effort", .phase.orders())]
    WrongPhase { name: String, phase: Phase },
    #[error("{name:?} {phase}: change its users once it is ready")]
    NotReady { name: String, phase: Phase },
    #[error("you already have this key: send another")]
    KeyExists,
    #[error("node {0:?} takes no logins, as it is stopped or its slice is shut down")]
    TakesNoLogins(String),
    #[error("the link {0:?} is stopped: start it first")]
    LinkStopped(String),
    #[error("the volume {0:?} already exists: choose another name")]
    VolumeExists(String),
    #[error("the volume {0:?} is still being created: wait until it is ready")]
    VolumeNotReady(String),
    #[error(
        "the volume {name:?} is used by {users:?}: delete those machines, or their references, first"
    )]
    VolumeInUse { name: String, users: Vec<Uuid> },
    #[error("the node already has a mount at {0:?}: choose another folder")]
    MountPoint(String),
    #[error("the node already has a snapshot {0:?}: delete it, or choose another name")]
    SnapshotExists(String),
    #[error("the snapshot {0:?} is not ready: wait for it")]
    SnapshotNotReady(String),
    #[error("the image {0:?} already exists: remove it, or choose another name")]
    ImageExists(String),
    #[error("the image {image:?} is in use by {user}: delete that first")]
    ImageInUse { image: String, user: String },
    #[error("the slice {0} already exists: choose another name")]
    SliceExists(Box<Urn>),
    #[error("the slice lasts until {}, and its credential may be in use elsewhere until then: it cannot be removed sooner", format(*.0))]
    SliceLive(Timestamp),
    #[error("A package with the given UUID already exists")]
    PackageExists,
    #[error("Packages cannot be deleted")]
    PackageKept,
    #[error("the user {0:?} already exists: choose another name, or use `tessera user renew`")]
    UserExists(String),
}

/// The request does not fit.
#[derive(Debug, thiserror::Error)]
pub enum Shortage {
    #[error(
        "{pool} has {ready} VMs ready, not {wanted}: try again in a moment, or order them on demand"
    )]
    Pool {
        pool: String,
        wanted: u32,
        ready: usize,
    },
    #[error("the request needs {needed} more {resource}, and {} {free} free of {limit}: ask for fewer, or free some", who(.scope))]
    Capacity {
        scope: Scope,
        resource: Resource,
        needed: u64,
        free: u64,
        limit: u64,
    },
    #[error("the slice would have {nodes} nodes, and the limit is {limit}: ask for fewer")]
    SliceSize { nodes: u64, limit: u64 },
    #[error("a node can have {limit} snapshots: delete one first")]
    Snapshots { limit: usize },
    #[error("a user can have {limit} tokens: remove one with `tessera token rm`")]
    Tokens { limit: u64 },
    #[error("there can be {limit} {what}: remove some first")]
    Count { what: &'static str, limit: usize },
    #[error(
        "no port is left for another node's SSH login: ask for fewer nodes, or widen gateway.ports"
    )]
    Ports,
}

#[derive(Debug, thiserror::Error)]
pub enum LeaseError {
    #[error("that time is too soon: ask for {} or later", format(*.earliest))]
    TooSoon { earliest: Timestamp },
    #[error("that time is past this site's limit: ask for {} or earlier", format(*.latest))]
    PastLimit { latest: Timestamp },
    #[error("that time is past the credential's end, {}: renew the slice at its authority first", format(*.latest))]
    PastCredential { latest: Timestamp },
    #[error("a reservation can be kept until {} at most: provision it first", format(*.latest))]
    PastReservation { latest: Timestamp },
    #[error("a slice cannot be shortened: ask for {} or later", format(*.current))]
    Shortening { current: Timestamp },
}

#[derive(Debug, thiserror::Error)]
pub enum BadTicket {
    #[error(transparent)]
    Unverified(#[from] TicketError),
    #[error("the ticket is for another slice")]
    OtherSlice,
    #[error("the ticket ran out at {}: get a new one", format(*.0))]
    Expired(Timestamp),
    #[error("the ticket has been redeemed, released or replaced: get a new one")]
    Dead,
}

impl Error {
    /// Logs a fault of the server's own, and makes the error that stands for it.
    pub fn internal(fault: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        let fault = fault.into();
        tracing::error!(error = %fault, "a call failed");
        Self::Internal(fault)
    }

    /// The error with the cause that callers are not told, for the operator.
    pub fn detail(&self) -> String {
        match self {
            Self::Internal(fault) => fault.to_string(),
            refusal => refusal.to_string(),
        }
    }
}

impl From<StoreError> for Error {
    fn from(fault: StoreError) -> Self {
        Self::internal(fault)
    }
}

impl From<SignError> for Error {
    fn from(fault: SignError) -> Self {
        Self::internal(fault)
    }
}

fn who(scope: &Scope) -> String {
    match scope {
        Scope::Site => "this aggregate has".to_owned(),
        Scope::Authority(name) => format!("the users of {name} have"),
        Scope::User(urn) => format!("{urn} has"),
        Scope::Owner(uuid) => format!("the owner {uuid} has"),
    }
}
