//! The call could never succeed as it is written.

use tessera_model::addressing::AddressError;
use tessera_model::cluster::Feature;
use tessera_model::image::{MAX_IMAGE_NAME, MAX_LAYERS};
use tessera_model::link::LinkChangeError;
use tessera_model::ownership::HeaderError;
use tessera_model::package::rules::Faults;
use tessera_model::registration::MAX_SLICE_NAME;
use tessera_model::service::ServiceError;
use tessera_model::ssh_key::KeyError;
use tessera_model::token::MAX_TOKEN_LABEL;
use tessera_model::urn::Urn;
use tessera_model::user::MAX_USER_NAME;
use tessera_model::volume;
use tessera_trust::FolderError;

use super::{LeaseError, PoolInput};
use crate::limits::MAX_SNAPSHOT_NAME;

#[derive(Debug, thiserror::Error)]
pub enum Invalid {
    #[error(transparent)]
    Pool(#[from] PoolInput),
    #[error(transparent)]
    Service(#[from] ServiceError),
    #[error(transparent)]
    Header(#[from] HeaderError),
    /// An API's own parser rejected a document.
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
        "node {node:?} is on the machine {machine}, and cannot move: give it a new name to replace it"
    )]
    MachineChange { node: String, machine: String },
    #[error(
        "node {node:?} mounts a volume, and volumes are on the machine {machine} only, as the cluster has no shared pool: place the node there, or ask the operator for the setting lxd.shared_pool"
    )]
    VolumeElsewhere { node: String, machine: String },
    #[error("this site cannot give {feature}: {why}")]
    Unsupported { feature: Feature, why: String },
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
    #[error("a user can have {0} SSH keys: give fewer, or remove some first")]
    TooManyUserKeys(usize),
    #[error("a key is refused: {0}")]
    Key(#[from] KeyError),
    #[error(transparent)]
    Addresses(#[from] AddressError),
    #[error(transparent)]
    Link(#[from] LinkChangeError),
    #[error(transparent)]
    Trust(FolderError),
}
