//! Why a service's definition, or a command to a running service, is refused.
//!
//! The messages quote the template's own keys, because those are what the user has to change.

use super::State;
use super::limits::{MAX_ATTRIBUTE_BYTES, MAX_ROLE_NAME};

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ServiceError {
    #[error(
        "KEY: 'name' of a role must be 1 to {MAX_ROLE_NAME} letters, digits and underscores, and {0:?} is not"
    )]
    RoleName(String),
    #[error("Role name '{0}' is repeated: give each role its own, differing in more than case")]
    RepeatedRole(String),
    #[error("Role '{0}' 'cardinality' must be greater than or equal to 'min_vms' ({1})")]
    BelowMinimum(String, u32),
    #[error("Role '{0}' 'cardinality' must be lower than or equal to 'max_vms' ({1})")]
    AboveMaximum(String, u32),
    #[error("Role '{0}' has 'min_vms' above 'max_vms': lower the one or raise the other")]
    CrossedLimits(String),
    #[error("Role '{0}' has policies, so it must define both 'min_vms' and 'max_vms'")]
    PolicyWithoutLimits(String),
    #[error("Role '{role}' has {parent:?} among its 'parents', and there is no such role")]
    UnknownParent { role: String, parent: String },
    #[error("the 'parents' of the roles {0:?} form a cycle, or depend on one: remove one of them")]
    Cycle(Vec<String>),
    #[error("there can be {limit} {what} at most: use fewer")]
    TooMany { what: &'static str, limit: u64 },
    #[error("the custom attribute {0:?} has no default: give it a value in 'custom_attrs_values'")]
    NoValue(String),
    #[error("the network {0:?} has no default: give it an entry in 'networks_values'")]
    NoNetwork(String),
    #[error("{0:?} is not an attribute's name: use a letter or '_', then letters, digits and '_'")]
    AttributeName(String),
    #[error(
        "a VM's attributes can take {MAX_ATTRIBUTE_BYTES} bytes in all, with no NUL character: shorten them"
    )]
    AttributeSize,
    #[error("{0} is set by the service, and cannot be changed")]
    ReservedAttribute(String),
    #[error("{name} must be a positive number, and {value:?} is not")]
    NotASize { name: &'static str, value: String },
    #[error("START_SCRIPT_BASE64 is not base64 of UTF-8 text: encode the script again")]
    Script,
    #[error("the service has no role {0:?}")]
    NoRole(String),
    #[error("the service has no VM {0}")]
    NoVm(u64),
    #[error("the service has no pending action {0}: it may have ended")]
    NoBatch(u64),
    #[error("Role '{0}' has {1} VMs already: ask for another cardinality")]
    SameCardinality(String, u32),
    #[error("cannot {action} while the service is {state}: wait for it, or recover it")]
    WrongState { action: &'static str, state: State },
    #[error("no role of the service is on hold, so there is nothing to release")]
    NotHeld,
    #[error("'{0}' cannot be changed in a running service: leave it out, or repeat its value")]
    Immutable(&'static str),
    #[error("{0:?} is not an action on VMs: use one such as reboot, poweroff, resume or terminate")]
    UnknownAction(String),
    #[error("this action needs 'args' to be {0}")]
    ActionArguments(&'static str),
    #[error("node template 0 is what the site starts with: it can be changed, but not deleted")]
    BuiltInTemplate,
}
