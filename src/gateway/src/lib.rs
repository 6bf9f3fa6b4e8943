//! The gateways: SSH into nodes, and NFS into volumes.

mod listener;
pub mod nfs;
mod ssh;

pub use ssh::{Directory, Gateway, HostKey, LoginPolicy, new_user_key};
