//! Ways into nodes and volumes.

pub mod nfs;
mod ssh;

pub use ssh::{Directory, Door, Gateway, HostKey, new_user_key};
