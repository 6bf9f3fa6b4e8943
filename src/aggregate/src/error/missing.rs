//! Something that the call names is not there.

use tessera_model::urn::Urn;
use uuid::Uuid;

#[derive(Debug, thiserror::Error)]
pub enum Missing {
    #[error(
        "there is no slice {0:?} here: `tessera ls` lists them, and with --json the URNs that other authorities' go by"
    )]
    SliceName(String),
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
    Node(String),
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
