//! Every table, with its key. This file and the types that it names are the store's format.
//!
//! A unit test compares them with `tables/format.txt`, which lists the released format.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tessera_model::audit::{AuditEntry, CapacitySample, SliceAuditIndex};
use tessera_model::history::TicketRecord;
use tessera_model::image::{DefaultImage, Image};
use tessera_model::index::{Deadline, Membership, PortHolder, SliceName, SliceOwner, SliverHolder};
use tessera_model::ledger::{Balance, MemberBalance};
use tessera_model::package::Package;
use tessera_model::pool::{
    OnDemandRequest, OpenRequest, PoolDay, PoolRecord, QueueEntry, TagDay, Vm,
};
use tessera_model::registration::Registration;
use tessera_model::service::{NodeTemplate, Service, ServiceTemplate};
use tessera_model::slice::Slice;
use tessera_model::time;
use tessera_model::token::Token;
use tessera_model::user::{Group, Revocation, User};
use tessera_model::volume::{Claim, PendingVolume, Reservation, Volume, VolumeName};

/// A type that is stored as JSON under `<TABLE>/<key>`.
pub trait Record: Sealed + Serialize + DeserializeOwned + Send + Sync + 'static {
    const TABLE: &'static str;
    /// False for tables that grow over time, however little the site holds.
    const CACHED: bool = true;

    fn key(&self) -> String;

    /// Each table implements these two itself, so that its JSON code is compiled once, in this
    /// crate, and not in every crate that uses the table.
    fn to_json(&self) -> serde_json::Result<Vec<u8>>;
    fn from_json(json: &[u8]) -> serde_json::Result<Self>;
}

/// Other crates cannot name this trait, so they cannot add a table that the format test misses.
pub trait Sealed {}

/// The tables that are derived from others. The audit trail leaves them out.
pub(super) const DERIVED: &[&str] = &[
    Balance::TABLE,
    Counter::TABLE,
    Deadline::TABLE,
    MemberBalance::TABLE,
    OpenRequest::TABLE,
    PoolDay::TABLE,
    PortHolder::TABLE,
    QueueEntry::TABLE,
    SliceName::TABLE,
    SliceOwner::TABLE,
    SliverHolder::TABLE,
    TagDay::TABLE,
    PendingVolume::TABLE,
    VolumeName::TABLE,
];

#[derive(Serialize, Deserialize)]
pub struct Counter {
    pub name: String,
    pub last: u64,
}

/// A key that sorts as its number does.
pub fn number_key(number: impl Into<u64>) -> String {
    format!("{:020}", number.into())
}

/// The key of the volume reservation that makes this claim.
pub fn claim_key(claim: &Claim) -> String {
    format!("{}/{}/{}", claim.owner, claim.name, claim.machine)
}

/// The prefix of the keys that index the audit entries of slices with this name.
pub fn slice_audit_prefix(name: &str) -> String {
    format!("{} ", name.to_ascii_lowercase())
}

/// Calls the macro `$table` with each table's record type, name and key.
macro_rules! for_each_table {
    ($table:ident) => {
        $table!(Counter, "counter", |it| it.name.clone());
        $table!(Deadline, "deadline", |it| format!("{}/{}", time::format(it.at), it.due));

        $table!(User, "user", |it| it.urn.key());
        $table!(Group, "group", |it| it.name.clone());
        $table!(Token, "token", |it| it.id.to_string());
        $table!(Revocation, "revocation", |it| it.fingerprint.clone());
        $table!(Registration, "registration", |it| it.urn.key());
        $table!(Membership, "membership", |it| format!("{} {}", it.user.key(), it.slice.key()));

        $table!(Package, "package", |it| it.uuid.to_string());
        $table!(Volume, "volume", |it| it.uuid.to_string());
        $table!(VolumeName, "volume-name", |it| {
            format!("{}/{}/{}", it.owner, it.name, it.volume)
        });
        $table!(PendingVolume, "volume-unsettled", |it| it.0.to_string());
        $table!(Reservation, "volume-reservation", |it| claim_key(&it.claim));
        $table!(Image, "image", |it| it.name.clone());
        $table!(DefaultImage, "default-image", |_it| String::new());

        $table!(NodeTemplate, "node-template", |it| number_key(it.header.id));
        $table!(ServiceTemplate, "service-template", |it| number_key(it.header.id));
        $table!(Service, "service", |it| number_key(it.header.id));

        $table!(Slice, "slice", |it| number_key(it.id.0));
        $table!(SliceName, "slice-name", |it| it.urn.key());
        $table!(SliceOwner, "slice-owner", |it| format!("{} {}", it.owner.key(), it.slice));
        $table!(SliverHolder, "sliver", |it| number_key(it.sliver.0), cached: false);
        $table!(PortHolder, "port", |it| number_key(it.port), cached: false);
        $table!(Balance, "ledger", |it| it.scope.to_string());
        $table!(MemberBalance, "member-ledger", |it| it.member.clone());
        $table!(TicketRecord, "ticket", |it| number_key(it.serial), cached: false);

        $table!(AuditEntry, "audit", |it| number_key(it.serial), cached: false);
        $table!(SliceAuditIndex, "audit-slice", |it| {
            slice_audit_prefix(it.slice.name()) + &number_key(it.serial)
        }, cached: false);
        $table!(CapacitySample, "capacity", |it| number_key(it.serial), cached: false);
        $table!(PoolRecord, "pool", |it| it.name.clone());
        $table!(Vm, "vm", |it| it.name.clone(), cached: false);
        $table!(QueueEntry, "vm-queue", |it| it.queue.prefix(Some(&it.pool)) + &it.vm);
        $table!(OnDemandRequest, "order", |it| it.id.clone(), cached: false);
        $table!(OpenRequest, "open-order", |it| format!("{}/{}", it.until.timestamp(), it.id));
        $table!(PoolDay, "pool-day", |it| format!("{}/{}", it.date, it.pool), cached: false);
        $table!(TagDay, "tag-day", |it| {
            format!("{}/{}/{}", it.date, it.key, it.value)
        }, cached: false);
    };
}

macro_rules! impl_record {
    ($record:ty, $name:literal, |$it:ident| $key:expr $(, cached: $cached:literal)?) => {
        impl Sealed for $record {}

        impl Record for $record {
            const TABLE: &'static str = $name;
            $(const CACHED: bool = $cached;)?

            fn key(&self) -> String {
                let $it = self;
                $key
            }

            fn to_json(&self) -> serde_json::Result<Vec<u8>> {
                serde_json::to_vec(self)
            }

            fn from_json(json: &[u8]) -> serde_json::Result<Self> {
                serde_json::from_slice(json)
            }
        }
    };
}

for_each_table!(impl_record);

#[cfg(test)]
mod tests;
#[cfg(test)]
mod tracer;
